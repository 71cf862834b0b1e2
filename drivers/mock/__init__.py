"""A simulated scene, in-process devices that sample it, and emulators that serve it."""
