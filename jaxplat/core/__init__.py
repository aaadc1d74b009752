"""Measures, differentiation and estimates. Nothing here knows of trials."""
