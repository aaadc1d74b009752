"""Normal and chi-squared probabilities: deterministic, differentiable and traceable."""

from __future__ import annotations

import functools
import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, is_traced, namespace

if TYPE_CHECKING:
    from jaxtyping import Float


def normal_quantile(probability: float) -> float:
    return NormalDist().inv_cdf(probability)


def normal_tail(z: Array) -> Array:
    """P(Z > z). The standard library serves on the host: SciPy would slow every command's start."""
    if is_traced(z):
        return jax.lax.erfc(z / math.sqrt(2)) / 2
    with np.errstate(invalid="ignore"):
        return np.vectorize(math.erfc, otypes=[float])(np.asarray(z) / math.sqrt(2)) / 2


def chi_squared_tail(statistic: Array, freedom: Array | float) -> Array:
    if is_traced(statistic, freedom):
        return jax.lax.igammac(*jnp.broadcast_arrays(freedom / 2, statistic / 2))
    from scipy.special import gammaincc

    return gammaincc(freedom / 2, statistic / 2)


@functools.lru_cache(maxsize=8)
def sobol_points(power: int, dimensions: int) -> Float[Array, "point dimension"]:
    """2**power evenly spread points inside the unit cube; always the same ones."""
    from scipy.stats import qmc

    return np.clip(qmc.Sobol(dimensions, seed=0).random_base2(power), 1e-12, 1 - 1e-12)


def all_below(upper: Float[Array, "... k"], correlation: Float[Array, "... k k"], power: int = 12) -> Array:
    """P(Z < upper) for standard normals with this correlation, which may be singular.

    Genz's separation of variables, averaged over 2**power Sobol points.
    """
    xp, size = namespace(upper, correlation), upper.shape[-1]
    if xp is np:
        from scipy.special import ndtr, ndtri
    else:
        ndtr, ndtri = jax.scipy.special.ndtr, jax.scipy.special.ndtri
    points = xp.asarray(sobol_points(power, size).T)

    def one(upper: Array, correlation: Array) -> Any:
        order = xp.argsort(upper, stable=True)  # The tightest limits first leaves the least to the quadrature.
        factor = _cholesky(correlation[order][:, order] + 1e-9 * xp.eye(size))
        limit = xp.clip(upper[order], -30, 30)

        def condition(draws: Array, k: Any) -> tuple[Array, Array]:
            """The chance that the k-th normal is below its limit, given the earlier ones, and a draw of it."""
            inside = ndtr((limit[k] - factor[k] @ draws) / factor[k, k])
            return xp.where(xp.arange(size)[:, None] == k, ndtri(xp.maximum(points[k] * inside, 1e-100)), draws), inside

        draws, product = xp.zeros(points.shape), xp.ones(())
        if xp is jnp:
            return jax.lax.scan(condition, draws, jnp.arange(size))[1].prod(axis=0).mean()
        for k in range(size):
            draws, inside = condition(draws, k)
            product = product * inside
        return np.mean(product)

    return xp.vectorize(one, signature="(k),(k,k)->()")(upper, correlation)


def _cholesky(matrix: Array) -> Array:
    """NaN where there is none, as in JAX."""
    try:
        return namespace(matrix).linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
