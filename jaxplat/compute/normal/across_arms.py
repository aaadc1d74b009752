"""The chance that correlated normals all stay within their limits. It is smooth in the limits and the correlation."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Float, namespace
from ..compilation import compiled_if_traced
from .basics import cholesky, sobol_points, upper_quantile


def all_below(
    upper: Float[Array, "... k"],
    correlation: Float[Array, "... k k"],
    power: int = 12,
    order_by: Array | None = None,
    lower: Float[Array, "... k"] | None = None,
) -> Array:
    """P(lower < Z < upper) for standard normals with this correlation, which may be singular.

    Genz's separation of variables, averaged over 2**power Sobol points. The tightest limits come first, which leaves
    the least to the quadrature. Two nearby problems that are given the same `order_by` share their errors of
    quadrature.
    """
    limits = (upper,) if lower is None else (upper, lower)
    return _all_below(correlation, upper if order_by is None else order_by, *limits, power=power)


@compiled_if_traced
def _all_below(correlation: Array, order_by: Array, *limits: Array, power: int) -> Array:
    xp, size = namespace(limits, correlation), order_by.shape[-1]
    if xp is np:
        from scipy.special import ndtr
    else:
        ndtr = jax.scipy.special.ndtr
    points = xp.asarray(sobol_points(power, size).T)

    def one(correlation: Array, order_by: Array, *limits: Array) -> Any:
        order = xp.argsort(order_by, stable=True)
        factor = cholesky(correlation[order][:, order] + 1e-9 * xp.eye(size))
        ordered = [xp.clip(limit[order], -30, 30) for limit in limits]

        def condition(draws: Array, k: Any) -> tuple[Array, Array]:
            """The chance that the k-th normal is within its limits, given the earlier ones, and a draw of it."""
            mean = factor[k] @ draws
            inside, *under = (ndtr((limit[k] - mean) / factor[k, k]) for limit in ordered)
            inside = inside - sum(under)
            drawn = -upper_quantile(xp.clip(sum(under) + points[k] * inside, 1e-100, 1 - 1e-16))
            return xp.where(xp.arange(size)[:, None] == k, drawn, draws), inside

        draws, product = xp.zeros(points.shape), xp.ones(())
        if xp is jnp:
            # Its gradient is quicker to compute again than to store.
            return (
                jax.lax.scan(jax.checkpoint(condition, prevent_cse=False), draws, jnp.arange(size))[1]
                .prod(axis=0)
                .mean()
            )
        for k in range(size):
            draws, inside = condition(draws, k)
            product = product * inside
        return np.mean(product)

    return xp.vectorize(one, signature="(k,k),(k)" + ",(k)" * len(limits) + "->()")(correlation, order_by, *limits)
