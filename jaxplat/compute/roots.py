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


def root(rising: Callable[[Array], Array], low: Any, high: Any, halvings: int = 50, *, traced: bool = True) -> Array:
    """Where a rising function passes zero, for each element: minus infinity if it starts above, and infinity if it ends
    below.

    Two Newton steps polish the root, and carry its first and second derivatives in whatever the function closes over.
    For NumPy arrays they are secant steps.
    """
    xp, held = (jnp, jax.lax.stop_gradient) if traced else (np, np.asarray)
    below, x = bisect(lambda x: ~(held(rising(x)) < 0), low, high, halvings, traced=traced)
    outside = xp.where(below == low, -np.inf, xp.where(x == high, np.inf, 0.0))
    reach = xp.maximum(2 * (x - below), 1e-6)
    for _ in range(2 if traced else 3):
        if traced:
            value, slope = jax.jvp(rising, (x,), (jnp.ones_like(x),))
        else:
            value = rising(x)
            slope, below = (value - rising(below)) / np.where(x == below, np.inf, x - below), x
        follows = xp.abs(value) < reach * slope  # At a step there is no slope to follow.
        x = x - xp.where(follows, value, 0.0) / xp.where(follows, slope, 1.0)
    return xp.where(outside == 0, x, outside)


def host_root(function: Callable[..., Any], low: Any, high: Any, **tolerances: float) -> float:
    """For a costly function of a plain number, where Brent's method takes a quarter of bisection's steps."""
    from scipy.optimize import brentq

    return brentq(function, low, high, maxiter=500, **tolerances)
