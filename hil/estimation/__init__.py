"""From snapshots to bearings, with error bars and flags. Mathematics only: no I/O."""
