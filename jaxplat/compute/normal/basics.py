"""Normal and chi-squared probabilities: deterministic, differentiable and traceable."""

from __future__ import annotations

import functools
import math
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Float, is_traced, namespace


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


def cholesky(matrix: Array) -> Array:
    """NaN where there is none, as in JAX."""
    try:
        return namespace(matrix).linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)


@functools.lru_cache(maxsize=8)
def normal_points(power: int, dimensions: int) -> Float[Array, "point dimension"]:
    """`sobol_points`, as independent standard normals."""
    return -upper_quantile(sobol_points(power, dimensions))


@jax.custom_jvp
def ndtri(probability: Array) -> Array:
    """JAX's normal quantile. Its own derivative goes through each term of the approximation, at ten times the cost."""
    return jax.scipy.special.ndtri(probability)


ndtri.defjvps(lambda change, quantile, _: change * math.sqrt(2 * math.pi) * jnp.exp(quantile**2 / 2))


def upper_quantile(tail: Any) -> Array:
    """The inverse of `normal_tail`."""
    if is_traced(tail):
        return -ndtri(tail)
    from scipy import special

    return -special.ndtri(tail)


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
