"""Step-down tests: Holm's, or Dunnett's where a correlation is given.

A test that could not be done stays in the family.
"""

from __future__ import annotations

import functools
import math
from typing import TypeAlias

import numpy as np

from ..compute.arrays import Array, Float, namespace, to_host
from ..compute.normal.across_arms import all_below
from ..compute.normal.basics import cholesky, normal_points, normal_quantile, normal_tail
from ..compute.normal.maximum import critical_value

_Law: TypeAlias = tuple[Array, Array, Array]  # the means, standard deviations and correlation of some z statistics


def step_down_p_values(z: Float[Array, " row"], correlation: Float[Array, "row row"] | None) -> Array:
    xp = namespace(z, correlation)
    known = xp.where(xp.isnan(z), -xp.inf, z)
    remains = known <= known[:, None]  # by the time that each row's turn comes
    single = normal_tail(known)
    in_turn = remains.sum(axis=1) * single
    if correlation is not None:
        together = 1 - to_host(
            all_below(xp.where(remains, known[:, None], xp.inf), correlation, 11 if len(z) < 5 else 10)
        )
        in_turn = xp.clip(together, single, in_turn)
    return xp.where(xp.isnan(z), xp.nan, xp.minimum(xp.where(remains.T, in_turn, 0.0).max(axis=1), 1.0))


def step_down_power(law: _Law, nearby: _Law, correlation: np.ndarray | None, alpha: float) -> Array:
    """Each row's chance of rejection, by counting over fixed points.

    The points are placed by a `nearby` law of known numbers and weighted to this one, which makes the count smooth.
    """
    xp, count = namespace(law), len(law[0])

    def root(law: _Law) -> Array:
        return law[1][:, None] * cholesky(law[2] + 1e-8 * np.eye(count))

    def centre(law: _Law) -> Array:
        return namespace(law).clip(namespace(law).nan_to_num(law[0], nan=-50.0), -50, 50)

    points = normal_points(15, count)
    z = np.asarray(centre(nearby) + points @ root(nearby).T)
    moved = xp.linalg.solve(root(law), (z - centre(law)).T)
    weights = xp.exp(((points**2).sum(axis=1) - (moved**2).sum(axis=0)) / 2)
    return xp.where(xp.isnan(law[0]), xp.nan, weights @ _rejections(z, correlation, alpha) / weights.sum())


def _rejections(z: Float[np.ndarray, "draw row"], correlation: np.ndarray | None, alpha: float) -> np.ndarray:
    rejected, going = np.zeros(z.shape, bool), np.arange(len(z))
    for left in range(z.shape[1], 0, -1):
        waiting = np.where(rejected[going], -np.inf, z[going])
        best, top = waiting.argmax(axis=1), waiting.max(axis=1)
        critical = np.full(len(going), normal_quantile(1 - alpha / left))
        if correlation is not None and (close := (top > normal_quantile(1 - alpha)) & (top < critical)).any():
            families, family = np.unique(~rejected[going[close]], axis=0, return_inverse=True)
            critical[close] = np.array(
                [_dunnett(correlation[each][:, each].round(4).tobytes(), alpha) for each in families]
            )[family.ravel()]
        going, best = going[top > critical], best[top > critical]
        rejected[going, best] = True
    return rejected


@functools.lru_cache(maxsize=4096)
def _dunnett(correlation: bytes, alpha: float) -> float:
    matrix = np.frombuffer(correlation)
    matrix = matrix.reshape(2 * [math.isqrt(len(matrix))])
    return float(critical_value(cholesky(matrix + 1e-3 * np.eye(len(matrix))), alpha=alpha, two_sided=False))
