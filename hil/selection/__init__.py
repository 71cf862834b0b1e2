"""Which elements to switch in, and for how long: the bound, and the sets that minimise it."""
