"""Derivatives of an estimand in the atoms' masses.

A `Measure` rescales its masses to sum to one. So with n participants, n times the derivative in
an atom's mass is that atom's influence, already centred.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .arrays import Array


def jacobian(function: Callable[[Any], tuple[Array, Any]], masses: Any, *, guard: bool) -> tuple[Any, Any]:
    """The Jacobian of the vector that `function` returns first, and what it returns second.

    An atom outside a condition may hold NaN, such as the log of a negative value. The backward
    pass multiplies that by zero, and so spreads it. With `guard`, such intermediate values are
    replaced in two different ways; a derivative that comes out the same both times never
    depended on them, and any other is NaN.
    """
    value, pullback, extra = jax.vjp(function, masses, has_aux=True)

    def rows(pull: Any) -> Any:
        if value.size == 1:
            return jax.tree.map(lambda slope: slope[None], pull(jnp.ones(1))[0])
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
