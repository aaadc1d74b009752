"""Multivariate normal probabilities: deterministic, differentiable and traceable."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array

if TYPE_CHECKING:
    from jaxtyping import Float


@functools.lru_cache(maxsize=8)
def sobol_points(power: int, dimensions: int) -> Float[Array, "point dimension"]:
    """2**power evenly spread points inside the unit cube; always the same ones."""
    from scipy.stats import qmc

    return np.clip(qmc.Sobol(dimensions, seed=0).random_base2(power), 1e-12, 1 - 1e-12)


@functools.partial(jax.jit, static_argnums=2)
def all_below(upper: Float[Array, "... k"], correlation: Float[Array, "... k k"], power: int = 12) -> Array:
    """P(Z < upper) for standard normals with this correlation, which may be singular.

    Genz's separation of variables, averaged over 2**power Sobol points.
    """
    size = upper.shape[-1]
    points = jnp.asarray(sobol_points(power, size).T)

    def one(upper: Array, correlation: Array) -> Array:
        order = jnp.argsort(upper)  # The tightest limits first leaves the least to the quadrature.
        factor = jnp.linalg.cholesky(correlation[order][:, order] + 1e-9 * jnp.eye(size))
        limit = jnp.clip(upper[order], -30, 30)

        def condition(draws: Array, k: Array) -> tuple[Array, Array]:
            inside = jax.scipy.special.ndtr((limit[k] - factor[k] @ draws) / factor[k, k])
            return draws.at[k].set(jax.scipy.special.ndtri(jnp.maximum(points[k] * inside, 1e-100))), inside

        return jax.lax.scan(condition, jnp.zeros(points.shape), jnp.arange(size))[1].prod(axis=0).mean()

    return jnp.vectorize(one, signature="(k),(k,k)->()")(upper, correlation)
