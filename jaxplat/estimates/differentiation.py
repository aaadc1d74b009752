"""Derivatives of an estimand in the atoms' masses, and the checks that they can be believed.

A `Measure` rescales its masses to sum to one. So with n participants, n times the derivative in
an atom's mass is that atom's influence, already centred.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.labels import Label

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_DIRECTIONS = 4
_NUDGE = 0.3  # in standard errors: enough to move a median, little enough to leave a smooth function straight


def flatten_output(output: Any, what: str) -> tuple[Float[Array, " term"], tuple[Label, ...] | None]:
    """A scalar, array or dict as one vector, and a name for each entry (None for a scalar)."""

    def entries(value: Any, prefix: Any) -> list[tuple[Array, list[Label]]]:
        if isinstance(value, Mapping):
            return [e for key, item in value.items() for e in entries(item, f"{prefix}.{key}" if prefix else key)]
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError):
            raise InputError(f"{what} must return a number, an array or a dict of them, not {value!r:.60}.") from None
        if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype != np.float64:
            raise InputError(f"{what} returned {array.dtype}; keep the computation in float64.")
        if prefix == "" and array.ndim == 1:
            names: list[Label] = list(range(array.size))
        else:
            names = [f"{prefix}{list(index)}" if index else prefix for index in np.ndindex(array.shape)]
        return [(array.astype(np.float64).ravel(), names)]

    parts = entries(output, "")
    names = tuple(name for _, part in parts for name in part)
    if not names:
        raise InputError(f"{what} returned nothing to estimate.")
    return jnp.concatenate([values for values, _ in parts]), None if names == ("",) else names


def jacobian(function: Callable[[Any], tuple[Array, Any]], masses: Any, *, guard: bool) -> tuple[Any, Any]:
    """The Jacobian of the vector that `function` returns first, and what it returns second.

    An atom outside a condition may hold NaN, such as the log of a negative value. The backward
    pass multiplies that by zero, and so spreads it. With `guard`, such intermediate values are
    replaced in two different ways; a derivative that comes out the same both times never
    depended on them, and any other is NaN.
    """
    value, pullback, extra = jax.vjp(function, masses, has_aux=True)

    def rows(pull: Any) -> Any:
        return jax.vmap(pull)(jnp.eye(value.size))[0]

    def mended(fill: float) -> Any:
        def mend(x: Any) -> Any:
            return jnp.where(jnp.isfinite(x), x, fill) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x

        return rows(jax.tree.map(mend, pullback))

    if not guard:
        return rows(pullback), extra

    def agreed(a: Array, b: Array) -> Array:
        return jnp.where(jnp.abs(a - b) <= 1e-12 * jnp.abs(a), a, jnp.nan)

    return jax.tree.map(agreed, mended(0.7), mended(1.9)), extra


def idle_fills(column: Array) -> Array:
    """Values for atoms of zero weight to hold: the column's extremes, and beyond them for floats."""
    if not jnp.issubdtype(column.dtype, jnp.floating):
        return jnp.stack([column.max(), column.min()] * 2)
    high, low = jnp.nanmax(column), jnp.nanmin(column)
    return jnp.stack([high, low, high + jnp.abs(high) + 1, low - jnp.abs(low) - 1])


def differs(value: Array, probed: Array, std_error: Array) -> Bool[Array, ...]:
    """Whether any of the `probed` values differs by more than rounding. A NaN there proves nothing."""
    tolerance = 1e-9 * jnp.abs(value) + 1e-7 * jnp.nan_to_num(std_error) + 1e-14
    return (jnp.abs(probed - value) > tolerance).any(axis=0)


def off_the_edge(mass: Float[Array, " atom"]) -> Float[Array, " atom"]:
    """Slightly irregular masses. At equal ones a median sits on a tie, which mere rounding would tip."""
    return mass * (1 + 1e-3 * jnp.sin(jnp.arange(mass.size) ** 2.0))


def nudges(mass: Float[Array, " atom"]) -> Float[Array, "direction atom"]:
    """Fixed, irregular changes of the masses, each a fraction of sampling error in size."""
    signs = jax.random.rademacher(jax.random.key(0), (_DIRECTIONS, mass.size), np.float64)
    return _NUDGE * signs * jnp.minimum(mass, jnp.sqrt(mass))


def not_smooth(up: Array, down: Array, predicted: Array, std_error: Array) -> Bool[Array, ...]:
    """Whether central differences along the `nudges` stray from what the derivative predicts."""
    stray = jnp.sqrt(jnp.mean(((up - down) / 2 - predicted) ** 2, axis=0))
    return stray > 0.25 * _NUDGE * std_error + 1e-9 * jnp.abs(up).max(axis=0) + 1e-14
