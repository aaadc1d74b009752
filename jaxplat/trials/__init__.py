"""Trials, concurrent controls, the packed layout, and comparisons of arms with control."""
