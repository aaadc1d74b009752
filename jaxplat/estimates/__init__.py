"""Estimates: influence functions by differentiation, intervals and contrasts."""
