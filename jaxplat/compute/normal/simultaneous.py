"""The tail of the largest |Z|, to the precision that simultaneous intervals are printed with.

A normal vector is a direction times an independent chi-distributed length. So P(max |Z| > c) is an
average, over a fixed set of directions, of chi-squared tails: smooth in c, the same on every run,
and indifferent to a singular correlation.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from .basics import sobol_points

_BINS = 512


def two_sided_tail(correlation: np.ndarray, power: int) -> Callable[[np.ndarray | float], np.ndarray]:
    from scipy.special import gammaincc

    values, vectors = np.linalg.eigh(correlation)
    kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1]
    factor = vectors[:, kept] * np.sqrt(values[kept])
    factor *= np.sign(factor[np.abs(factor).argmax(axis=0), np.arange(len(kept))])
    chunks = np.array_split(_directions(power, len(kept)), 1 + len(correlation) // 64)
    reach = np.concatenate([np.abs(factor.astype(np.float32) @ chunk.T).max(axis=0) for chunk in chunks])
    reach = np.sort(reach).astype(float).reshape(_BINS, -1).mean(axis=1)
    return lambda c: gammaincc(len(kept) / 2, (np.asarray(c)[..., None] / reach) ** 2 / 2).mean(axis=-1)


@functools.lru_cache(maxsize=4)
def _directions(power: int, dimensions: int) -> np.ndarray:
    """Unit vectors. Single precision is far finer than the quadrature, and halves the memory."""
    from scipy.special import ndtri

    normal = ndtri(sobol_points.__wrapped__(power, dimensions)).astype(np.float32)
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)
