"""Front ends, which turn a plan into dwells, and the protocols that devices implement."""
