"""Figures that take too long for the tests, or that depend on time. Run `make bench`."""
