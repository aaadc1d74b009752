"""Roots of functions of one number, for NumPy arrays and tracers alike. `measures.solve` serves several numbers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array


def bisect(is_past: Callable[[Any], Any], low: Any, high: Any, halvings: Any, *, traced: bool) -> tuple[Any, Any]:
    """The bracket in which `is_past` turns from false to true, for each element.

    Only comparisons are used, so the function may have steps or kinks. A traced number of `halvings` may be 0.
    """
    xp = jnp if traced else np

    def halve(_: int, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
        middle = (bracket[0] + bracket[1]) / 2
        past = is_past(middle)
        return xp.where(past, bracket[0], middle), xp.where(past, middle, bracket[1])

    bracket = tuple(xp.broadcast_arrays(xp.asarray(low, float), xp.asarray(high, float)))
    if traced:
        return jax.lax.fori_loop(0, halvings, halve, jax.lax.stop_gradient(bracket))
    return functools.reduce(lambda state, i: halve(i, state), range(halvings), bracket)


def root(rising: Callable[[Array], Array], low: float, high: float, halvings: int = 50) -> Array:
    """Where a rising JAX function passes zero: minus infinity if it starts above, and infinity if it ends below.

    Two Newton steps polish the root, and carry its first and second derivatives in whatever the function closes over.
    """
    below, x = bisect(lambda x: ~(jax.lax.stop_gradient(rising(x)) < 0), low, high, halvings, traced=True)
    outside = jnp.where(below == low, -jnp.inf, jnp.where(x == high, jnp.inf, 0.0))
    for _ in range(2):
        value, slope = jax.jvp(rising, (x,), (jnp.ones_like(x),))
        x = jnp.where(jnp.abs(value / slope) < 1e-6, x - value / slope, x)  # At a step there is no slope to follow.
    return jnp.where(outside == 0, x, outside)


def host_root(function: Callable[..., Any], low: Any, high: Any, **tolerances: float) -> float:
    """For a costly function of a plain number, where Brent's method takes a quarter of bisection's steps."""
    from scipy.optimize import brentq

    return brentq(function, low, high, maxiter=500, **tolerances)
