"""Ready-made comparisons, written with the pieces that users get."""
