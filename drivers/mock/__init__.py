"""The simulated world, and the in-process radio and switch that sample it."""
