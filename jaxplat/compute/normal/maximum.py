"""The tail of the largest of many correlated normals, in a form that is quick enough for every simulated trial.

P(some Z_j > c) is the sum of the single tails, times the mean of one over the number that pass c, where a Z_j chosen at
random is made to pass it. That mean is of a number from 1/m to 1, so few points give it well, however far out c is. The
points are fixed, so the answer is the same on every run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array, Float, namespace
from ..compilation import compiled_if_traced
from .basics import normal_points, normal_quantile, normal_tail, upper_quantile

_POINTS = 4096
_ROUNDS = 3  # Each leaves a tenth of the error.


def tail_of_maximum(loadings: Float[Array, "m k"], c: Any, *, two_sided: bool) -> Array:
    """P(max Z > c), or that of max |Z|.

    Each Z is a row of `loadings` times independent normals, scaled to variance 1.
    """
    xp = namespace(loadings, c)
    return xp.minimum(len(loadings) * (1 + two_sided) * normal_tail(c) * _overlap(loadings, two_sided)(c), 1.0)


@compiled_if_traced
def critical_value(loadings: Float[Array, "m k"], *, alpha: float, two_sided: bool) -> Array:
    """The c at which `tail_of_maximum` is alpha."""
    overlap, single = _overlap(loadings, two_sided), alpha / (len(loadings) * (1 + two_sided))
    c: Any = -normal_quantile(single)
    for _ in range(_ROUNDS):
        c = upper_quantile(single / overlap(c))
    return c


def _overlap(loadings: Array, two_sided: bool) -> Callable[[Any], Array]:
    xp, (count, dimensions) = namespace(loadings), loadings.shape
    length = xp.sqrt((loadings**2).sum(axis=1, keepdims=True))
    unit = xp.where(length > 0, loadings / length, 0.0)
    each = max(2, _POINTS // count)
    points = normal_points(math.ceil(math.log2(each * count)), dimensions + 1)[: each * count]
    # Sobol points that follow each other are evenly spread, so each Z gets a run of them.
    points = points.reshape(count, each, -1)
    depth = (np.argsort(np.argsort(points[..., 0], axis=1), axis=1) + 0.5) / each
    free = points[..., 1:] - (points[..., 1:] * unit[:, None]).sum(axis=2, keepdims=True) * unit[:, None]
    others, correlation = free @ unit.T, (unit @ unit.T)[:, None]

    def overlap(c: Any) -> Array:
        z = others + correlation * upper_quantile(depth * normal_tail(xp.minimum(c, 30.0)))[..., None]
        passing = ((xp.abs(z) if two_sided else z) > xp.minimum(c, 30.0)).sum(axis=2, dtype=np.int32)
        return (1.0 / xp.maximum(passing, 1).astype(float)).mean()

    return overlap
