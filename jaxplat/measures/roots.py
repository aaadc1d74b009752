"""`solve`: the root of an estimating equation, as an estimand."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..base.errors import InputError
from ..compute.arrays import Array, float64
from ..compute.compilation import compiled
from ..compute.staging import Staged, stage
from . import uses
from .measure import Measure

_MOST_STEPS = 100
_SMALLEST_STEP = 0.5**10


class _Search(NamedTuple):
    theta: Array
    step: Array  # the full Newton step from `theta`
    inverse: Array  # of the equation's slope at `theta`
    first_inverse: Array
    size: Any  # the share of `step` to try next
    settled: Any
    count: Any


@float64
def solve(equation: Callable[[Measure, Any], Any], P: Measure, start: Any) -> Any:
    """The `theta` at which `equation(P, theta)` is zero, differentiable in `P` through the root.

    Damped Newton steps find the root, and the implicit function theorem gives its derivative. Where
    there is no root, as with separated data in a logistic regression, the result is NaN.

    Args:
        equation: A JAX function of a measure and the parameters, with one output per parameter.
        P: The measure.
        start: A first guess: a number, an array or a dict of them.

    Returns:
        The root, in the form of `start`.

    >>> import pandas as pd
    >>> P = Measure.from_frame(pd.DataFrame({"y": [1.0, 2.0, 6.0]}))
    >>> round(float(solve(lambda P, m: P.mean(P["y"] - m), P, 0.0)), 12)
    3.0
    """
    if not isinstance(P, Measure):
        raise InputError(f"solve takes (equation, P, start), where P is a Measure, not {type(P).__name__}.")
    start = jax.tree.map(lambda x: jnp.asarray(x, np.float64), start, is_leaf=lambda x: isinstance(x, list))
    flat_start, unflatten = ravel_pytree(start)

    def residual(theta: jax.Array) -> Array:
        value = ravel_pytree(equation(P, unflatten(theta)))[0]
        if value.size != theta.size:
            raise InputError(
                f"The equation returns {value.size} numbers for {theta.size} parameters. It must return one for "
                "each, already averaged with P.mean."
            )
        return value

    staged = stage(residual, flat_start, what="The equation")
    uses.current().kinks |= staged.may_have_kinks([True])
    return unflatten(jnp.asarray(_root(staged, flat_start)))


@compiled
def _root(residual: Staged, start: Array) -> Array:
    def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
        slope = jax.jacfwd(linear)(target)
        return target / slope[0] if slope.size == 1 else jnp.linalg.solve(slope, target)

    residual = residual.hoisted()
    return jax.lax.custom_root(lambda theta: residual(theta), start, _newton, solve_linear)


def _newton(residual: Callable[[Array], Array], start: Array) -> Array:
    """Each pass evaluates the equation once: at a full Newton step, or at half of one that overshot."""

    def advance(search: _Search) -> _Search:
        trial = search.theta - search.size * search.step
        slope, value = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(trial)
        # Progress is measured by the next Newton step, so that the equations' units do not matter.
        again = search.inverse @ value
        accepted = (search.count == 0) | (again @ again < search.step @ search.step) | (search.size < _SMALLEST_STEP)
        inverse = 1 / slope if slope.size == 1 else jnp.linalg.inv(slope)
        step = inverse @ value
        moved = search._replace(
            theta=trial,
            step=step,
            inverse=inverse,
            first_inverse=jnp.where(search.count == 0, inverse, search.first_inverse),
            size=1.0,
            settled=(jnp.abs(step) <= 1e-9 * (jnp.abs(trial) + 1e-3)).all(),
            count=search.count + 1,
        )
        return jax.tree.map(functools.partial(jnp.where, accepted), moved, search._replace(size=search.size / 2))

    def unfinished(search: _Search) -> Array:
        return ~search.settled & (search.count < _MOST_STEPS) & jnp.isfinite(search.step).all()

    unknown = jnp.zeros((start.size, start.size))
    found = jax.lax.while_loop(unfinished, advance, _Search(start, 0 * start, unknown, unknown, 1.0, False, 0))
    # An equation that flattens toward infinity rounds to zero somewhere, which is no root.
    flattened = jnp.abs(found.inverse).max() > 1e12 * jnp.abs(found.first_inverse).max()
    return jnp.where(found.settled & ~flattened, found.theta - found.step, jnp.nan)
