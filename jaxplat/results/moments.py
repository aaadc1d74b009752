"""Checks on a value and covariance that come from outside."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, listing
from ..base.labels import Label, as_list
from ..compute.arrays import Array, is_traced, namespace


def checked_moments(value: Any, covariance: Any, arms: Any) -> tuple[Array, Array, list[Label]]:
    xp = namespace(value, covariance)
    try:
        value = xp.atleast_1d(xp.array(value, np.float64))
        covariance = xp.atleast_2d(xp.array(covariance, np.float64))
    except (TypeError, ValueError):
        raise InputError("value and covariance must be arrays of numbers.") from None
    if value.ndim != 1 or not value.size or covariance.shape != (value.size, value.size):
        raise InputError(
            f"Expected k values and a k by k covariance, but got shapes {value.shape} and {covariance.shape}."
        )
    limits.check(value.size, limits.ESTIMATES, "estimates")
    labels = list(range(1, value.size + 1)) if arms is None else as_list(arms)
    if len(labels) != value.size or len(set(labels)) != len(labels):
        raise InputError(f"arms must be {value.size} different labels, one per value, not {listing(labels)}.")
    if not is_traced(covariance):
        _require_covariance(covariance)
    return value, covariance, labels


def _require_covariance(covariance: np.ndarray) -> None:
    variance = np.diagonal(covariance)
    if (variance < 0).any():
        raise InputError("The covariance has a negative variance on its diagonal.")
    known = np.isfinite(variance)
    spread = np.sqrt(np.where(variance > 0, variance, 1.0))[known]
    correlation = covariance[known][:, known] / np.outer(spread, spread)
    if not np.isfinite(correlation).all():
        raise InputError("The covariance has a NaN or infinite entry between two estimates with finite variances.")
    if not np.allclose(correlation, correlation.T, atol=1e-8):
        raise InputError("The covariance is not symmetric.")
    if known.any() and np.linalg.eigvalsh(correlation)[0] < -1e-8:
        raise InputError("The covariance is not positive semidefinite: no estimates can have these correlations.")
