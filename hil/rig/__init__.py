"""The rig file: its keys, reading and checking it, and writing a new one. Opens no device."""
