"""Checks that an estimand's derivative can be believed, for `compare` and `estimate` alike.

Each evaluates the estimand again: at other masses, with other values in the atoms of no mass, or with every atom split.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compute.arrays import Array, Float, Int, to_host
from ..compute.compilation import compiled
from ..compute.derivatives import jacobian
from ..measures import uses
from ..results import kinks
from ..results.flags import Flag, flags_where
from .packed_arms import PackedArms
from .plain_rows import PlainRows

_DIRECTIONS = 4
_NUDGE = 0.3  # in standard errors: enough to move a median, little enough to leave a smooth function straight


def check_flags(
    comparisons: PackedArms | PlainRows, enlarged: Callable[[], Any], used: uses.Uses, late_after: float = math.inf
) -> Int[Array, " row"] | None:
    """Flags in the order of `comparisons.each`; None where the estimand is only arithmetic on the package's curves.

    Args:
        comparisons: The estimand and the data.
        enlarged: Gives the estimand as traced on twice as many atoms, or None if it cannot be.
        used: What the estimand reads.
        late_after: It must not depend on how far follow-up runs past this time.
    """
    if not kinks.run_now(used.raw_values or used.kinks):
        return None
    late = np.array([late_after]) if math.isfinite(late_after) and "time" in used.columns else None
    options = {"raw_values": used.raw_values, "may_kink": used.kinks, "weights": used.weights}
    flags = to_host(_probe(comparisons, enlarged() if used.raw_values else None, late, **options))
    return flags & ~int(Flag.NOT_SMOOTH) if used.inexact else flags


@compiled
def _probe(
    data: Any, enlarged: Any, late_after: Array | None, *, raw_values: bool, may_kink: bool, weights: bool
) -> Array:
    rough, std_error = data.each(functools.partial(_roughness, may_kink=may_kink))
    conditions = {Flag.NOT_SMOOTH: rough}
    if not raw_values:
        return flags_where(conditions)

    # At equal masses a median sits on a tie, which mere rounding would tip.
    data = data.with_atoms(data.mass * (1 + 1e-3 * _scattered(data.mass.size)), data.columns)
    unchanged = _values(data)

    def differs(probed: Array) -> Array:
        """By more than rounding. A NaN proves nothing."""
        return jnp.abs(probed - unchanged) > 1e-9 * jnp.abs(unchanged) + 1e-7 * jnp.nan_to_num(std_error) + 1e-14

    if (padded := data.with_spare_atoms(enlarged)) is not None:

        def with_fill(fill: dict[str, Array]) -> Array:
            columns = {name: jnp.where(padded.filled, x, fill[name]) for name, x in padded.columns.items()}
            return differs(_values(padded.with_atoms(padded.mass, columns)))

        conditions[Flag.IGNORES_WEIGHTS] = jax.lax.map(with_fill, jax.tree.map(_extremes, data.columns)).any(axis=0)
    if late_after is not None:
        time = data.columns["time"]
        later = data.columns | {"time": jnp.where(time > late_after[0], 2 * time + 1, time)}
        conditions[Flag.TRUNCATED] = differs(_values(data.with_atoms(data.mass, later)))
    if weights and enlarged is not None:
        share = 0.5 + 0.45 * _scattered(data.mass.size + 1)[1:]
        split = data.with_split_atoms(enlarged, data.mass[:, None] * jnp.stack([share, 1 - share], axis=1))
        # An interpolated quantile does move a little, and is warned of as not smooth.
        conditions[Flag.COUNTS_ATOMS] = differs(_values(split)) & ~rough
    return flags_where(conditions)


def _values(data: PackedArms | PlainRows) -> Array:
    return data.each(lambda values, mass: values(mass))


def _roughness(values: Callable[[Array], Array], mass: Array, *, may_kink: bool) -> tuple[Array, Array]:
    """For one comparison, where its values stray from what their derivative predicts; and their standard errors."""
    slopes = jnp.where(mass > 0, jacobian(lambda mass: (values(mass), None), mass, guard=True)[0], 0.0)
    std_error = jnp.sqrt(slopes**2 @ mass)
    # Fixed, irregular changes of the masses, each a fraction of sampling error in size.
    signs = jnp.where(_scattered(_DIRECTIONS * mass.size) > 0, 1.0, -1.0).reshape(_DIRECTIONS, -1)
    steps = _NUDGE * signs * jnp.minimum(mass, jnp.sqrt(mass))
    tilted = mass * jnp.exp(kinks.PATH[:, None] * _tilts(slopes, mass)[: None if may_kink else 0, None])
    probed = jax.lax.map(values, jnp.vstack([mass + steps, mass - steps, tilted.reshape(-1, mass.size)]))
    up, down, path = jnp.split(probed, [len(steps), 2 * len(steps)])
    stray = jnp.sqrt(jnp.mean(((up - down) / 2 - steps @ slopes.T) ** 2, axis=0))
    strays = stray > 0.25 * _NUDGE * std_error + 1e-9 * jnp.abs(up).max(axis=0) + 1e-14
    return strays | kinks.turns_suddenly(path.reshape(*tilted.shape[:2], len(slopes)), std_error), std_error


def _tilts(slopes: Float[Array, "term atom"], mass: Float[Array, " atom"]) -> Float[Array, "direction atom"]:
    """Directions d for which `mass * exp(k * d)` moves the terms by about k standard errors.

    Each of a few terms gets the direction of its own influence. Many terms share the directions in turn, which must
    then be longer, unless the terms move together.
    """

    def unit(rows: Array) -> Array:
        length = jnp.sqrt((rows**2 * mass).sum(axis=1, keepdims=True))
        return jnp.where(length > 0, rows / length, 0.0)

    count, own = min(len(slopes), _DIRECTIONS), unit(jnp.nan_to_num(slopes))
    shares = np.arange(len(slopes)) % count == np.arange(count)[:, None]
    directions = unit(shares @ own)
    furthest = (shares * jnp.abs((directions * mass) @ own.T)).max(axis=1, keepdims=True)
    return directions / jnp.maximum(furthest, shares.sum(axis=1, keepdims=True) ** -0.5)


def _extremes(column: Array) -> Array:
    """Values for atoms of no mass to hold: the column's extremes, and beyond them for floats."""
    if not jnp.issubdtype(column.dtype, jnp.floating):
        return jnp.stack([column.max(), column.min()] * 2)
    high, low = jnp.nanmax(column), jnp.nanmin(column)
    return jnp.stack([high, low, high + jnp.abs(high) + 1, low - jnp.abs(low) - 1])


def _scattered(size: int) -> Array:
    """Numbers from -1 to 1 with no pattern, which no setting of JAX's generators can change."""
    return jnp.sin(jnp.arange(size) ** 2.0)
