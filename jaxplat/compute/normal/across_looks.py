"""The chance that one arm's z crosses a boundary at some look.

With the canonical correlation the score is a random walk, whose density among the trials still running is carried from
look to look by quadrature (Armitage, McPherson and Rowe). With any other, each boundary is solved by `next_boundary`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Float, namespace
from ..roots import bisect, host_root
from .basics import normal_points, normal_tail, root_of, upper_quantile

_REACH = 8.5  # standard deviations
_POINTS = 10  # 2**10 for each earlier look
_HALVINGS = 32


class Walk(NamedTuple):
    """Where the score stands, with what chance, among the trials that have not stopped."""

    score: np.ndarray
    chance: np.ndarray
    times: np.ndarray  # now, and then at each later look
    drift: float

    @classmethod
    def start(cls, fractions: np.ndarray, drift: float = 0.0) -> Walk:
        return cls(np.zeros(1), np.ones(1), np.append(0.0, fractions), drift)

    def _steps_to(self, z: Any) -> np.ndarray:
        step = max(self.times[1] - self.times[0], 1e-6 * self.times[1])
        return (np.asarray(z)[..., None] * math.sqrt(self.times[1]) - self.score - self.drift * step) / math.sqrt(step)

    def beyond(self, z: float, *, upper: bool) -> float:
        from scipy.special import ndtr

        return float(ndtr(self._steps_to(z) * (-1 if upper else 1)) @ self.chance)

    def boundary(self, spend: float, *, upper: bool) -> float:
        far = math.inf if upper else -math.inf
        if spend < 1e-200 or spend >= self.chance.sum():
            return far if spend < 1e-200 else -far
        return host_root(lambda z: self.beyond(z, upper=upper) / spend - 1, -60, 60, xtol=1e-11)

    def on(self, low: float, high: float) -> Walk:
        """Past the next look, which stops whatever is not between these."""
        if len(self.times) == 2:
            return self
        now, steps = self.times[1], np.maximum(np.diff(self.times[:3]), 1e-6 * self.times[1])
        centre = self.drift * math.sqrt(now)
        low, high = max(low, centre - _REACH), min(high, centre + (_REACH if math.isinf(high) else 40))
        if high <= low:
            return Walk(np.zeros(1), np.zeros(1), self.times[1:], self.drift)
        # A panel of eight Gauss-Legendre points for every two standard deviations of the shorter step.
        panels = min(math.ceil((high - low) * math.sqrt(now / steps.min()) / 2), 400)
        nodes, weights = np.polynomial.legendre.leggauss(8)
        half = (high - low) / panels / 2
        z = (low + half * (1 + 2 * np.arange(panels)[:, None] + nodes)).ravel()
        density = np.exp(-(self._steps_to(z) ** 2) / 2) @ self.chance * math.sqrt(now / steps[0] / (2 * math.pi))
        return Walk(z * math.sqrt(now), density * half * np.tile(weights, panels), self.times[1:], self.drift)


def crossings(
    fractions: np.ndarray, upper: np.ndarray, lower: np.ndarray | None = None, drift: float = 0.0
) -> np.ndarray:
    """The chance of success at each look."""
    walk, chances = Walk.start(fractions, drift), []
    for low, high in zip(np.full(len(upper), -np.inf) if lower is None else lower, upper, strict=True):
        chances.append(walk.beyond(high, upper=True))
        walk = walk.on(low, high)
    return np.array(chances)


def next_boundary(
    correlation: Float[Array, "look look"], earlier: Float[Array, " look"], look: Any, spent: Any
) -> Array:
    """The boundary at `look` that brings the chance of any crossing so far to `spent`, for any correlation.

    `earlier` is infinite at the looks that were not held. The chance is that of crossing now, plus that of crossing
    only earlier. The second is small, and is counted over fixed points at which one earlier look is made to cross.
    """
    xp, count = namespace(correlation, earlier, look, spent), len(earlier)
    points = normal_points(_POINTS, count + 1)
    free = points[:, 1:] @ root_of(correlation).T
    tails = normal_tail(earlier[:-1])
    forced = upper_quantile(xp.maximum(tails[:, None], 1e-300) * normal_tail(points[:, 0]))
    z = free + (forced - free.T[:-1])[..., None] * correlation[:-1, None]
    weights = tails[:, None] / xp.maximum((z >= earlier - 1e-9).sum(axis=2), 1) / len(points)
    now = (z * (np.arange(count) == look)).sum(axis=2)

    def is_past(c: Array) -> Array:
        return ~(normal_tail(c) + xp.where(now < c, weights, 0.0).sum() > spent)

    c = sum(bisect(is_past, 0.0, 40.0, _HALVINGS, traced=xp is jnp)) / 2
    return xp.where(spent > weights.sum(), c, xp.inf)
