"""Quantiles. The value is the exact one, a step function of the weights; the derivative is that of a smoothed equation.

The quantile solves F(theta) = q, so it moves by -dF(theta) over the slope of F. Only that slope is smoothed: it is
taken across Hall and Sheather's bandwidth, which suits 95% intervals.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError, one_of
from ..compute.arrays import Array, float64, is_traced, namespace
from ..compute.compilation import compiled
from .curves import survival_at_atoms
from .measure import Measure
from .ordering import cumulative, one_per_atom, require_measure, safe_ratio

_ROUNDING = 1e-12  # A distribution function that lands on q in exact arithmetic has reached it.


@float64
def quantile(P: Measure, values: Any, q: Any, *, plateau: str = "first") -> Array:
    """The least value at which the distribution function reaches `q`.

    Args:
        P: Any measure.
        values: One number per atom, or a column's name.
        q: A probability, or an array of them.
        plateau: Where the distribution function rests at exactly `q`: the "first" value there, or the "middle" of
            that stretch, as R's `median` gives.

    Returns:
        An array of the shape of `q`. Where many values tie at a quantile, its derivative is rough or zero.

    >>> import pandas as pd
    >>> quantile(Measure.from_frame(pd.DataFrame({"y": [7.0, 1.0, 5.0, 3.0]})), "y", [0.5, 0.6])
    array([3., 5.])
    """
    require_measure(P, "quantile")
    values = one_per_atom(P, values, "quantile")
    earlier = cumulative(P, 1.0, values, strict=True) if P.schema.gridded else None
    return _quantiles(P, values, P.mass > 0, cumulative(P, 1.0, values), earlier, q, plateau)


@float64
def survival_quantile(P: Measure, q: Any, *, plateau: str = "first") -> Array:
    """The time at which the Kaplan-Meier risk of any event reaches `q`. A `q` of 0.5 gives the median.

    Args:
        P: A measure with the columns `time` and `event`.
        q: A probability, or an array of them.
        plateau: Where the curve rests at exactly `q`: the "first" time there, or the "middle" of that stretch, as R's
            `quantile.survfit` gives. A stretch with no event after it ends at the last follow-up.

    Returns:
        An array of the shape of `q`; NaN where the risk never gets that high.

    >>> import pandas as pd
    >>> survival_quantile(Measure.from_frame(pd.DataFrame({"time": [1, 2, 4, 8], "event": [1, 0, 1, 0]})), [0.5, 0.9])
    array([ 4., nan])
    """
    risk = 1 - survival_at_atoms(P)
    earlier = 1 - survival_at_atoms(P, before=True) if P.schema.gridded else None
    return _quantiles(P, P["time"].astype(float), (P.mass > 0) & (P["event"] != 0), risk, earlier, q, plateau)


def _quantiles(
    P: Measure, x: Array, is_step: Array, level: Array, earlier: Array | None, q: Any, plateau: str
) -> Array:
    one_of("choice of plateau", plateau, ("first", "middle"))
    if not is_traced(q) and (np.asarray(q).dtype.kind != "f" or not ((np.asarray(q) > 0) & (np.asarray(q) < 1)).all()):
        raise InputError(f"q must be one or more probabilities between 0 and 1, not {q!r:.60}.")
    last = jnp.where(P.mass > 0, x, -jnp.inf).max() if plateau == "middle" else None
    q = namespace(q).asarray(q, float)
    rough = _inverse(x, is_step, level, earlier, P.n, q, last)
    if earlier is None:
        return rough
    tied = cumulative(P, is_step, x) - cumulative(P, is_step, x, strict=True)
    return _smoothed(rough, x, is_step, (level - earlier) * safe_ratio(P.weights, tied, is_step & (tied > 1e-13)), q)


@compiled
def _smoothed(rough: Array, x: Array, is_step: Array, rise: Array, q: Array) -> Array:
    """On a population's grid, the quantiles of a smooth F. Plans need its slope, and how that slope changes.

    Each atom's `rise` is spread over its neighbors by a kernel that is made to change neither F nor the variance of
    its estimate, to second order. Near the ends of the grid there is no room for that, and the `rough` one stands.
    """

    def one(rough: Array, q: Array) -> Array:
        start = jax.lax.stop_gradient(jnp.nan_to_num(rough))
        below, above, gaps = start, start, []
        for _ in range(3):
            lower, higher = (
                jnp.where(is_step & (x < below), x, -jnp.inf).max(),
                jnp.where(is_step & (x > above), x, jnp.inf).min(),
            )
            gaps += [below - lower, higher - above]
            below, above = lower, higher
        width = 1.5 * jnp.max(jnp.array(gaps[2:]))
        has_room = (is_step & (x < start - 5 * width)).any() & (is_step & (x > start + 5 * width)).any()
        width = jnp.where(has_room, width, 1.0)

        def surplus(at: Array) -> Array:
            u = jnp.clip((at - x) / width, -12, 12)
            return (
                rise @ (jax.scipy.special.ndtr(u) + u * (1.58182 - 0.360606 * u**2) * jax.scipy.stats.norm.pdf(u)) - q
            )

        at = start
        for _ in range(3):  # Newton's steps carry the derivatives too.
            value, slope = jax.jvp(surplus, (at,), (jnp.ones(()),))
            at -= value / jnp.where(has_room & (slope > 0), slope, jnp.inf)
        return jnp.where(has_room & (jnp.abs(at - rough) < width), at, rough)

    return jax.vmap(one)(rough.ravel(), q.ravel()).reshape(q.shape)


@compiled
def _inverse(
    x: Array, is_step: Array, level: Array, earlier: Array | None, n: Array, q: Array, last: Array | None
) -> Array:
    """`level` is F at each x.

    On a grid, F just `earlier` is given too, and a step stands for a stretch around its x. With the `last` x of
    all, a quantile on a plateau moves to its middle.
    """
    held = jax.lax.stop_gradient(level if earlier is None else (level + earlier) / 2)
    lowest, highest = jnp.where(is_step, held, 1.0).min(), jnp.where(is_step, held, 0.0).max()

    def reaching(p: Array) -> Array:
        return jnp.argmin(jnp.where(is_step & (held >= p - _ROUNDING), x, jnp.inf))

    def one(q: Array) -> Array:
        at = reaching(q)
        if earlier is not None:
            middle, before = (level + earlier) / 2, jnp.argmax(jnp.where(is_step & (x < x[at]), x, -jnp.inf))
            return x[before] + (x[at] - x[before]) * (q - middle[before]) / (middle[at] - middle[before])
        z = jax.scipy.special.ndtri(q)
        bandwidth = (1.96**2 * 1.5 * jax.scipy.stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)
        # The stretch stays centred on q, since a lopsided one would be biased wherever the density slopes.
        bandwidth = jnp.minimum(bandwidth, jnp.maximum(jnp.minimum(q - lowest, highest - q), bandwidth / 2))
        low, high = reaching(q - bandwidth), reaching(jnp.minimum(q + bandwidth, highest))
        rise = held[high] - held[low]
        sparsity = jax.lax.stop_gradient(jnp.where(rise > 0, (x[high] - x[low]) / rise, 0.0))
        value = x[at] - sparsity * (level[at] - held[at])
        if last is None:
            return value
        end = jnp.where(is_step & (held > q + _ROUNDING), x, last).min()
        return value + jnp.where(held[at] <= q + _ROUNDING, end - x[at], 0.0) / 2

    found = jax.vmap(one)(q.ravel()).reshape(q.shape)
    return jnp.where((highest >= q - _ROUNDING) & ~jnp.isnan(level[jnp.argmax(is_step)]), found, jnp.nan)
