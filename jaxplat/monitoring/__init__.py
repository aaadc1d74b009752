"""Interim looks: rules, boundaries, and the monitoring of real data."""
