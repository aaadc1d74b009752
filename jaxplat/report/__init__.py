"""Plots, tables and pages out."""
