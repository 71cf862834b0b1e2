"""A rig at work: open it, calibrate it, diagnose it, emulate it, record it and play it back."""
