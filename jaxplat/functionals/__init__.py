"""Survival curves and other functions of a measure. Nothing here knows of arms."""
