"""Find the pilot in samples, and reduce them to readings. Knows nothing of directions."""
