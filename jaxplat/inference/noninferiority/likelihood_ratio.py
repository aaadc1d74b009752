"""The likelihood-ratio statistic: the Mahalanobis distance from the estimates to the null.

The null is a union of pieces, each of the form g_i >= b(g_j) with g >= 0. Writing g_i as b(g_j)
plus a slack straightens the piece into a box, however curved its boundary, so projecting onto it
is exact. A straight boundary gives a convex problem; a curved one is solved from several starts.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...compute.arrays import Array, Bool, Float, Int, to_host
from ...compute.compilation import compiled
from ...compute.roots import root
from ...compute.staging import Staged
from ...results.contrast.theta import TracedContrast
from .projected_gradient import Piece, inverse_on, minimize

_STRAIGHT: dict[str, Callable[[Array, Array], Array]] = {
    "difference": lambda r2, margin: r2 + margin,
    "ratio": lambda r2, margin: r2 * margin,
    "log-ratio": lambda r2, margin: r2 * jnp.exp(margin),
}
_SMALLEST_RISK = 1e-16  # a user's contrast need not be defined at 0
_SMALLEST_PIVOT = 1e-11
_CURVED_STARTS = 3


class Null(NamedTuple):
    contrast: TracedContrast
    candidate: int
    threshold: float | None
    better: str


class Solved(NamedTuple):
    statistic: Float[Array, "group margin"]  # NaN unless converged
    piece: Int[Array, "group margin"]
    converged: Bool[Array, "group margin"]
    singular: Bool[Array, "group margin"]
    to_rivals: Float[Array, "group margin"]  # The statistic is the smaller of these two.
    to_threshold: Float[Array, "group margin"]


def likelihood_ratio(
    null: Null,
    value: Float[Array, "group arm"],
    covariance: Float[Array, "group arm arm"],
    margins: Float[Array, "group margin"],
) -> Solved:
    straight = null.contrast.name if null.contrast.built_in else None
    threshold = None if null.threshold is None else np.full((1, 1), null.threshold)
    options: dict[str, Any] = {"straight": straight, "candidate": null.candidate, "lower": null.better == "lower"}
    return to_host(_solve(null.contrast.staged, threshold, value, covariance, margins, **options))


@compiled
def _solve(
    theta: Staged,
    threshold: Float[Array, "1 1"] | None,
    value: Array,
    covariance: Array,
    margins: Array,
    *,
    straight: str | None,
    candidate: int,
    lower: bool,
) -> Solved:
    value, covariance = jax.lax.stop_gradient((value, covariance))
    arms = value.shape[1]
    versus = np.delete(np.arange(arms), candidate)
    if threshold is not None:
        versus = np.append(candidate, versus)
    boundary = _STRAIGHT[straight] if straight else functools.partial(_curved_boundary, theta)
    bound = jnp.zeros(()) if threshold is None else threshold[0, 0]

    def one_group(value: Array, covariance: Array, margins: Array) -> Solved:
        # In units of standard errors, so that their sizes do not affect the search.
        spread = jnp.sqrt(jnp.diagonal(covariance))
        correlation = covariance / jnp.outer(spread, spread)
        precision, pivot = inverse_on(correlation, jnp.ones(arms, bool))
        singular = ~(pivot > _SMALLEST_PIVOT)
        centre = jnp.where(singular, jnp.nan, value / spread)

        def one_piece(margin: Array, rival: Array) -> tuple[Any, Any]:
            is_threshold = rival == candidate
            i, j = (candidate, rival) if lower else (rival, candidate)

            def base(x: Array) -> Array:
                edge = boundary(x * spread[j], margin)
                return jnp.where(is_threshold, bound if lower else 0.0, edge) / spread[i]

            is_i, is_j = jnp.arange(arms) == i, jnp.arange(arms) == j
            floor = jnp.where(is_j & (straight is None), _SMALLEST_RISK / spread, 0.0)
            ceiling = jnp.where(is_i & is_threshold & (not lower), bound / spread, jnp.inf)
            piece = Piece(centre, precision, base, is_i, is_j & ~is_threshold, floor, ceiling, straight is None)
            starts = (
                centre[j][None] if straight else _curved_starts(base, centre[i], centre[j], correlation[i, j], floor[j])
            )

            def from_start(x: Array) -> tuple[Array, Array]:
                x = jnp.maximum(x, floor[j])
                start = jnp.where(is_i, centre - base(x), jnp.where(is_j, x, centre))
                return minimize(piece, jnp.clip(start, floor, ceiling))

            distance, converged = jax.vmap(from_start)(starts)
            return distance.min(), converged.all()

        distance, converged = jax.vmap(jax.vmap(one_piece, (None, 0)), (0, None))(margins, versus)
        statistic = distance.min(axis=1)
        inside = statistic < 1e-18  # Nothing is nearer than 0, whatever became of the other pieces.
        converged = (converged.all(axis=1) | inside) & ~jnp.isnan(statistic)
        statistic = jnp.where(converged, jnp.where(inside, 0.0, statistic), jnp.nan)
        parts = (
            jnp.where(converged, distance.min(axis=1, where=pieces, initial=jnp.inf), jnp.nan)
            for pieces in (versus != candidate, versus == candidate)
        )
        return Solved(statistic, distance.argmin(axis=1), converged, jnp.full(margins.shape, singular), *parts)

    return jax.vmap(one_group)(value, covariance, margins)


def _curved_boundary(theta: Callable[[Array, Array], Array], r2: Array, margin: Array) -> Array:
    """The r1 at which Theta(r1, r2) reaches the margin: 0 if it starts above it, infinite if it never does."""
    return jnp.exp(root(lambda log_r1: theta(jnp.exp(log_r1), r2) - margin, np.log(_SMALLEST_RISK) - 5, np.log(1e9)))


def _curved_starts(base: Callable[[Array], Array], first: Array, second: Array, rho: Array, floor: Array) -> Array:
    """Values of g_j to start from: the best local minima of the problem in g_i and g_j alone, and its edge."""
    middle = jnp.maximum(second, 1.0)
    near_zero = middle * np.geomspace(1e-6, 0.5, 24)
    around = middle + jnp.sinh(jnp.linspace(-jnp.arcsinh(middle), np.arcsinh(1000), 104))
    grid = jnp.maximum(jnp.sort(jnp.append(near_zero, around)), floor)
    shortfall = jnp.maximum(jax.vmap(base)(grid) - first - rho * (grid - second), 0.0)
    distance = jnp.nan_to_num((grid - second) ** 2 + shortfall**2 / jnp.maximum(1 - rho**2, 1e-12), nan=jnp.inf)
    padded = jnp.pad(distance, 1, constant_values=jnp.inf)
    local = jnp.where((distance <= padded[:-2]) & (distance < padded[2:]), distance, jnp.inf)
    best = jnp.argsort(local)[:_CURVED_STARTS]
    return jnp.append(grid[jnp.where(jnp.isfinite(local[best]), best, best[0])], near_zero[-8])
