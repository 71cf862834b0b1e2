"""One receiver: dwells from a buffer in which the antennas took turns."""
