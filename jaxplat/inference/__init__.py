"""Tests, simultaneous inference and the bootstrap."""
