"""Tests, ranking and the bootstrap."""
