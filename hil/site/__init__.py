"""Several rigs: the site file, and a position from their bearings."""
