"""SigMF recordings: one channel per receiver, one capture segment per dwell."""

EXTENSION_VERSION = "1.3.0"
