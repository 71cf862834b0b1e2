"""RF switches on a serial line: one transport, and a small codec for each dialect."""
