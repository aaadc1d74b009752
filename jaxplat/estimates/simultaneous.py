"""Max-t critical values and adjusted p-values, from an estimate's own correlation.

A normal vector is a direction times an independent chi-distributed length. So P(max |Z| > c) is an
average, over a fixed set of directions, of chi-squared tails: smooth in c, the same on every run,
and indifferent to a singular correlation.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError
from .normal import normal_quantile, normal_tail, sobol_points

if TYPE_CHECKING:
    from .estimate import Estimate

_BINS = 512


def max_t(estimate: Estimate, level: float, distance: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The critical value (one per replicate of a batch), and adjusted p-values for these |z|."""
    from scipy.optimize import brentq

    if estimate.covariance is None:
        raise InputError("This study kept no covariances; run it with keep_covariance=True for simultaneous intervals.")
    size, batch = len(estimate.rows), estimate.value.shape[:-1]
    power = 13 if batch else 17 if size <= 64 else 15
    single = normal_quantile((1 + level) / 2)
    critical = np.full((*batch, 1), single)
    p_value = None if distance is None else 2 * normal_tail(distance)
    for at in np.ndindex(batch):
        correlation = _correlation(np.asarray(estimate.covariance[at]), estimate.counts is not None)
        if len(correlation) < 2:
            continue
        tail = _tail_of_maximum(correlation, power)
        # The answer lies between that for one estimate and that for independent ones (Sidak).
        independent = normal_quantile((1 + level ** (1 / len(correlation))) / 2)
        if tail(independent) >= 1 - level:
            critical[at] = independent
        elif tail(single) > 1 - level:
            critical[at] = brentq(lambda c, tail=tail: tail(c) - (1 - level), single, independent, xtol=1e-9)
        if distance is not None and p_value is not None:
            p_value[at] = np.clip(tail(distance[at]), p_value[at], -np.expm1(len(correlation) * np.log1p(-p_value[at])))
    return critical, None if p_value is None else np.asarray(p_value)


def _correlation(covariance: np.ndarray, has_counts: bool) -> np.ndarray:
    """Of the rows that get an interval. One with no events counts as independent of the others."""
    variance = np.diagonal(covariance)
    used = variance >= 0 if has_counts else variance > 0
    spread = np.sqrt(np.where(variance > 0, variance, 1.0))
    correlation = (covariance / np.outer(spread, spread))[used][:, used]
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _tail_of_maximum(correlation: np.ndarray, power: int) -> Callable[[np.ndarray | float], np.ndarray]:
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
