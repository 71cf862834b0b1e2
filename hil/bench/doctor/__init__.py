"""`hil doctor`: a file for each part of the rig that it checks."""
