"""The numerical figures of Arash, Stupia and Vandendorpe's paper, from this package's own code."""
