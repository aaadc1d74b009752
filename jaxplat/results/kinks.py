"""The search for a kink within sampling error of an estimate, which serves estimands, contrasts and transforms.

It costs many evaluations, as do the checks in `engine.checks`. So a simulation defers them all, and runs them on its
first few replicates only.
"""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses

import jax.numpy as jnp
import numpy as np

from ..base.context import setting
from ..compute.arrays import Array, Bool, Float, namespace
from .flags import Flag

CHECKED = Flag.NOT_SMOOTH | Flag.IGNORES_WEIGHTS | Flag.COUNTS_ATOMS | Flag.TRUNCATED | Flag.KINK
PATH = np.linspace(-2.5, 2.5, 21)  # in standard errors: the points at which a function is searched for kinks
_SUDDEN_TURN = 0.12  # Along `PATH` an exponential turns by 0.06, and the smaller of two equal arms by 0.35 or more.


@dataclasses.dataclass
class Deferred:
    wanted: bool = False  # whether anything traced so far had a check to put off


_deferred: contextvars.ContextVar[Deferred | None] = contextvars.ContextVar("deferred_checks", default=None)


def deferred() -> contextlib.AbstractContextManager[Deferred]:
    """Skip the checks inside. The caller runs them in some other way."""
    return setting(_deferred, Deferred())


def are_running() -> bool:
    return _deferred.get() is None


def run_now(wanted: bool) -> bool:
    """Whether to run checks that are `wanted`."""
    if (record := _deferred.get()) is None:
        return wanted
    record.wanted |= wanted
    return False


def plausible_errors(covariance: Float[Array, "... k k"]) -> Float[Array, "... direction k"]:
    """Fixed directions that look like sampling errors, scaled so that `PATH` along them reaches 2.5 standard errors."""
    xp = namespace(covariance)
    values, vectors = xp.linalg.eigh(xp.nan_to_num(covariance))
    root = (vectors * xp.sqrt(xp.maximum(values, 0.0))[..., None, :]) @ vectors.swapaxes(-1, -2)
    # The largest of 16 normal numbers is about 2.
    return np.random.RandomState(0).standard_normal((16, covariance.shape[-1])) / 2 @ root


def turns_suddenly(path: Float[Array, "direction point ..."], std_error: Array) -> Bool[Array, ...]:
    """Whether a function's slope along `PATH` jumps, in any direction. A steady bend does not count."""
    slope = jnp.diff(path, axis=1) / ((PATH[1] - PATH[0]) * std_error)
    bend = jnp.diff(slope, axis=1)
    sudden = jnp.abs(bend[:, 2:-2] - (bend[:, :-4] + bend[:, 4:]) / 2)
    steepness = jnp.maximum(jnp.maximum(jnp.abs(slope[:, :-5]), jnp.abs(slope[:, 5:])), 1.0)
    return (sudden > _SUDDEN_TURN * steepness).any(axis=(0, 1)) & (std_error > 0)
