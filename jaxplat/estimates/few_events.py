"""Confidence limits that hold with few events, or none.

A relative risk is treated as a multiple of the ratio of two Poisson counts. Each count gets its
exact limits (in the Wilson-Hilferty form, which is closed in z), and the method of variance
estimates recovery (MOVER) combines them. The counts are effective ones, chosen to reproduce the
autodiff variance, so the limits approach the Wald limits as events accrue.

A row of `counts` holds (events, control events, factor), with relative risk factor * events /
control events. A contrast's row holds two such triples and their correlation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np

from ..base.arrays import Array, is_traced, namespace

if TYPE_CHECKING:
    from jaxtyping import Float

Limits: TypeAlias = tuple[Array, Array, Array]  # lower, estimate, upper

_LARGEST_Z = 40.0
_HALVINGS = 50


def ratio_limits(counts: Float[Array, "... 3"], z: Array) -> Limits:
    """A relative risk and its limits at `z` standard normal units."""
    lower, middle, upper = _ratio(_poisson(counts[..., 0], z), _poisson(counts[..., 1], z), 0.0)
    factor = counts[..., 2]
    return factor * lower, factor * middle, factor * upper


def limits(kind: str | Callable[[Array, Array], Array], counts: Array, z: Array) -> tuple[Array, Array]:
    """Lower and upper limits for a relative risk, an efficacy, or a contrast by name or function."""
    xp = namespace(counts, z)
    first = ratio_limits(counts[..., :3], z)
    if kind == "relative-risk":
        return first[0], first[2]
    if kind == "efficacy":
        return 1 - first[2], 1 - first[0]
    second, correlation = ratio_limits(counts[..., 3:6], z), counts[..., 6]
    if kind in ("ratio", "log-ratio"):
        lower, _, upper = _ratio(first, second, correlation)
        return (lower, upper) if kind == "ratio" else (xp.log(lower), xp.log(upper))

    theta = xp.subtract if isinstance(kind, str) else kind
    centre = theta(first[1], second[1])

    def reach(r1: Array, r2: Array) -> Array:
        by_first, by_second = theta(r1, second[1]) - centre, theta(first[1], r2) - centre
        return xp.sqrt(by_first**2 + by_second**2 - 2 * correlation * by_first * by_second)

    return centre - reach(first[0], second[2]), centre + reach(first[2], second[0])


def pair(counts: Array, covariance: Array, first: np.ndarray, second: np.ndarray) -> Float[Array, "... 7"]:
    """The rows of `counts` for contrasts of the `first` rows with the `second`."""
    xp = namespace(counts, covariance)
    spread = xp.sqrt(covariance[first, first] * covariance[second, second])
    correlation = xp.where(spread > 0, covariance[first, second] / xp.where(spread > 0, spread, 1.0), 0.0)
    return xp.concatenate([counts[first], counts[second], xp.clip(correlation, -1, 1)[..., None]], axis=-1)


def fewest_events(counts: Array) -> Array:
    """The smaller effective event count of a row's one or two active arms."""
    return counts[..., 0] if counts.shape[-1] == 3 else namespace(counts).minimum(counts[..., 0], counts[..., 3])


def z_against(kind: str | Callable[[Array, Array], Array], counts: Array, null: Array, needed: Array) -> Array:
    """The z at which a limit touches `null`: positive where the estimate is below it.

    Rows that are not `needed` come back arbitrary; if none is, a traced search takes no steps.
    """
    xp = namespace(counts, null, needed)

    if xp is not np:
        counts = jax.lax.stop_gradient(counts)  # A plan is differentiated, and a loop of unknown length cannot be.

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        z, step = state
        lower, upper = limits(kind, counts, xp.abs(z) + step)
        return xp.where(upper < null, z + step, xp.where(lower > null, z - step, z)), step / 2

    def unfinished(state: tuple[Array, Array]) -> Array:
        return needed.any() & (state[1] > _LARGEST_Z * 0.5**_HALVINGS)

    state = (xp.zeros(np.broadcast_shapes(needed.shape, np.shape(null))), xp.asarray(_LARGEST_Z / 2))
    if is_traced(counts, null, needed):
        return jax.lax.while_loop(unfinished, halve, state)[0]
    while unfinished(state):
        state = halve(state)
    return state[0]


def _poisson(count: Array, z: Array) -> Limits:
    xp = namespace(count, z)

    def gamma_quantile(shape: Array, z: Array) -> Array:
        return shape * xp.maximum(1 - 1 / (9 * shape) + z / (3 * xp.sqrt(shape)), 0.0) ** 3

    return gamma_quantile(xp.maximum(count, 1e-300), -z), count, gamma_quantile(count + 1, z)


def _ratio(top: Limits, bottom: Limits, correlation: Array) -> Limits:
    xp = namespace(top, bottom)

    def upper(top: Limits, bottom: Limits) -> Array:
        # The larger root R of (top - R bottom)^2 = up^2 + R^2 down^2 - 2 correlation R up down.
        up, down = top[2] - top[1], bottom[1] - bottom[0]
        a = bottom[0] * (2 * bottom[1] - bottom[0])
        b = top[1] * bottom[1] - correlation * up * down
        root = (b + xp.sqrt(xp.maximum(b**2 - a * (top[1] ** 2 - up**2), 0.0))) / a
        return xp.where((a <= 0) | xp.isinf(up), xp.inf, root)

    return 1 / upper(bottom, top), top[1] / bottom[1], upper(top, bottom)
