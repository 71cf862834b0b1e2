"""Turn grid positions into dwells of samples: geometry, wiring, radios, switches, recordings."""
