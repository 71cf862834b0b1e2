"""Turntables and rotators: how they turn the array, and how they are driven."""
