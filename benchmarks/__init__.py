"""Timings against R, NumPy and SciPy. Run them with `python -m benchmarks [NAME ...]`."""
