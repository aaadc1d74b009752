"""Spending functions, for `efficacy=` and `futility=`.

Your own takes `(fraction, alpha)`, and rises from 0 to alpha.
"""

from __future__ import annotations

from .monitoring.spending import hwang_shih_decani, obrien_fleming, pocock

__all__ = ["hwang_shih_decani", "obrien_fleming", "pocock"]
