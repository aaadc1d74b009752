"""A design, its samples and its population."""
