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
from ..base.compilation import compiled_if_traced

if TYPE_CHECKING:
    from jaxtyping import Float


def normal_quantile(probability: float) -> float:
    return NormalDist().inv_cdf(probability)


def normal_tail(z: Any) -> Array:
    """P(Z > z). The standard library serves for a few values: SciPy would slow every command's start."""
    if is_traced(z):
        return jax.lax.erfc(z / math.sqrt(2)) / 2
    if np.size(z) > 1000:
        from scipy.special import ndtr

        return ndtr(-np.asarray(z))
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


def all_below(
    upper: Float[Array, "... k"], correlation: Float[Array, "... k k"], power: int = 12, order_by: Array | None = None
) -> Array:
    """P(Z < upper) for standard normals with this correlation, which may be singular.

    Genz's separation of variables, averaged over 2**power Sobol points. The tightest limits come first, which leaves
    the least to the quadrature. Two nearby problems that are given the same `order_by` share their errors of
    quadrature.
    """
    return _all_below(upper, correlation, upper if order_by is None else order_by, power=power)


@compiled_if_traced
def _all_below(upper: Array, correlation: Array, order_by: Array, *, power: int) -> Array:
    xp, size = namespace(upper, correlation), upper.shape[-1]
    if xp is np:
        from scipy.special import ndtr, ndtri
    else:
        ndtr, ndtri = jax.scipy.special.ndtr, jax.scipy.special.ndtri
    points = xp.asarray(sobol_points(power, size).T)

    def one(upper: Array, correlation: Array, order_by: Array) -> Any:
        order = xp.argsort(order_by, stable=True)
        factor = cholesky(correlation[order][:, order] + 1e-9 * xp.eye(size))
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

    return xp.vectorize(one, signature="(k),(k,k),(k)->()")(upper, correlation, order_by)


def cholesky(matrix: Array) -> Array:
    """NaN where there is none, as in JAX."""
    try:
        return namespace(matrix).linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)


@functools.lru_cache(maxsize=8)
def normal_points(power: int, dimensions: int) -> Float[Array, "point dimension"]:
    """`sobol_points`, as independent standard normals."""
    from scipy.special import ndtri

    return ndtri(sobol_points(power, dimensions))


def upper_quantile(tail: Any) -> Array:
    """The inverse of `normal_tail`."""
    if is_traced(tail):
        return -jax.scipy.special.ndtri(tail)
    from scipy.special import ndtri

    return -ndtri(tail)


def correlation_of(covariance: Float[Array, "... k k"]) -> Float[Array, "... k k"]:
    """A row with no variance, or an undefined one, counts as independent of the rest."""
    xp = namespace(covariance)
    variance = xp.diagonal(covariance, axis1=-2, axis2=-1)
    usable = (variance > 0) & (variance < np.inf)
    spread, both = xp.sqrt(xp.where(usable, variance, 1.0)), usable[..., None] & usable[..., None, :]
    correlation = xp.where(both, covariance, 0.0) / (spread[..., None] * spread[..., None, :])
    return xp.where(np.eye(covariance.shape[-1], dtype=bool), 1.0, correlation)


def root_of(covariance: Float[Array, "... k k"]) -> Float[Array, "... k k"]:
    """A matrix that times its own transpose is the covariance, which may be singular."""
    xp = namespace(covariance)
    spread = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
    return spread[..., None] * cholesky(correlation_of(covariance) + 1e-9 * np.eye(covariance.shape[-1]))
