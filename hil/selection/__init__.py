"""Which elements to switch in, and for how long."""
