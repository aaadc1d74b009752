"""Contrasts of two estimates, and their profile intervals."""
