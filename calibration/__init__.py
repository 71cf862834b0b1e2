"""Measure, store and apply the gain and phase of every path."""
