"""Errors, limits, labels, text and files. Nothing here knows of statistics."""
