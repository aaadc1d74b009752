"""Inference once an arm has stopped, by the stagewise ordering."""

from __future__ import annotations

import math

import numpy as np

from ..compute.normal.basics import normal_tail
from ..compute.roots import host_root
from .doubts import size_of


def stagewise_tail(earlier: np.ndarray, z: float, correlation: np.ndarray, means: np.ndarray) -> float:
    """The chance of success at an earlier look, or else of a z at least this large now."""
    if math.isnan(z):
        return math.nan
    upper = np.append(earlier, z) - means
    tails = normal_tail(upper)
    return float(np.clip(size_of(upper, correlation), tails.max(), tails.sum()))


def stagewise_drifts(
    earlier: np.ndarray, z: float, correlation: np.ndarray, shares: np.ndarray, alpha: float
) -> np.ndarray:
    """The means of the last z at which that chance is a half, alpha and 1 - alpha.

    Earlier means are these `shares` of it.
    """
    if not math.isfinite(z):
        return np.full(3, np.nan)
    low = min(z, *(earlier / np.maximum(shares[:-1], 1e-3)), 0) - 10 / max(shares.min(), 1e-3)
    return np.array(
        [
            host_root(lambda x, p=p: stagewise_tail(earlier, z, correlation, x * shares) - p, low, z + 10, xtol=1e-8)
            for p in (0.5, alpha, 1 - alpha)
        ]
    )
