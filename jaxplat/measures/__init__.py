"""Measures, and the curves and roots that estimands are made of. Nothing here knows of arms."""
