"""Where the elements are, how they are cabled, and which can be sampled together."""
