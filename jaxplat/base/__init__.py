"""Errors, limits, labels, arrays, files and compilation. Nothing here knows of statistics."""
