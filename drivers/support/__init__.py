"""Errors, files, units, locks and templates. Knows nothing of radios or antennas."""
