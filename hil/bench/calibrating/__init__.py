"""Calibrating a rig: the scans, the looks that they give, and the tables made from those."""
