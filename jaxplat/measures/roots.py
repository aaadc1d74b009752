"""`solve`: the root of an estimating equation, as an estimand."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..base.arrays import Array, float64
from ..base.errors import InputError
from .measure import Measure

_MOST_STEPS = 100
_STEP_SIZES = 0.5 ** np.arange(12)


@float64
def solve(equation: Callable[[Measure, Any], Any], P: Measure, start: Any) -> Any:
    """The `theta` at which `equation(P, theta)` is zero, differentiable in `P` through the root.

    Damped Newton steps find the root, and the implicit function theorem gives its derivative. Where
    there is no root, as with separated data in a logistic regression, the result is NaN.

    Args:
        equation: A JAX function of a measure and the parameters, with one output per parameter.
        P: The measure.
        start: A first guess: a number, an array or a dict of them. The root has the same form.

    >>> import pandas as pd
    >>> P = Measure.from_frame(pd.DataFrame({"y": [1.0, 2.0, 6.0]}))
    >>> round(float(solve(lambda P, m: P.mean(P["y"] - m), P, 0.0)), 12)
    3.0
    """
    if not isinstance(P, Measure):
        raise InputError(f"solve takes (equation, P, start), where P is a Measure, not {type(P).__name__}.")
    start = jax.tree.map(lambda x: jnp.asarray(x, np.float64), start, is_leaf=lambda x: isinstance(x, list))
    flat_start, unflatten = ravel_pytree(start)

    def residual(theta: Array) -> Array:
        value = ravel_pytree(equation(P, unflatten(theta)))[0]
        if value.size != theta.size:
            raise InputError(
                f"The equation returns {value.size} numbers for {theta.size} parameters. It must return one for "
                "each, already averaged with P.mean."
            )
        return value

    def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(target), target)

    return unflatten(jax.lax.custom_root(residual, flat_start, _newton, solve_linear))


def _newton(residual: Callable[[Array], Array], start: Array) -> Array:
    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        theta, _, count = state
        slope, value = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(theta)
        inverse = jnp.linalg.inv(slope)
        full = inverse @ value
        settled = (jnp.abs(full) <= 1e-9 * (jnp.abs(theta) + 1e-3)).all()

        def overshoots(i: Array) -> Array:
            # Measured by the next Newton step, so that the equations' units do not matter.
            after = inverse @ residual(theta - jnp.asarray(_STEP_SIZES)[i] * full)
            return ~settled & (i < len(_STEP_SIZES) - 1) & ~(after @ after < full @ full)

        size = jnp.asarray(_STEP_SIZES)[jax.lax.while_loop(overshoots, lambda i: i + 1, 0)]
        return theta - size * full, settled, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return ~state[1] & (state[2] < _MOST_STEPS) & jnp.isfinite(state[0]).all()

    root, settled, _ = jax.lax.while_loop(unfinished, step, (start, False, 0))
    # An equation that flattens toward infinity rounds to zero somewhere, which is no root.
    first, last = (jnp.linalg.svdvals(slope)[-1] for slope in jax.vmap(jax.jacfwd(residual))(jnp.stack([start, root])))
    return jnp.where(settled & (last > 1e-12 * first), root, jnp.nan)
