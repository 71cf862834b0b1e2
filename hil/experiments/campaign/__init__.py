"""Sweeps of trials that survive interruption and end in a report."""
