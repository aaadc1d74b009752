"""Checks that a derivative can be believed. Each evaluates the function again, at other weights or values.

They cost many evaluations, so a simulation defers them: it runs them on its first few replicates only.
"""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, namespace
from .flags import Flag

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

CHECKED = Flag.NOT_SMOOTH | Flag.IGNORES_WEIGHTS | Flag.COUNTS_ATOMS | Flag.TRUNCATED | Flag.KINK
PATH = np.linspace(-2.5, 2.5, 21)  # in standard errors: the points at which a function is searched for kinks
_DIRECTIONS = 4
_NUDGE = 0.3  # in standard errors: enough to move a median, little enough to leave a smooth function straight
_SUDDEN_TURN = 0.12  # Along `PATH` an exponential turns by 0.06, and the smaller of two equal arms by 0.35 or more.


@dataclasses.dataclass
class Deferred:
    wanted: bool = False  # whether anything traced so far had a check to put off


_deferred: contextvars.ContextVar[Deferred | None] = contextvars.ContextVar("deferred_checks", default=None)


@contextlib.contextmanager
def deferred() -> Iterator[Deferred]:
    """Skip the checks inside. The caller runs them in some other way."""
    token = _deferred.set(record := Deferred())
    try:
        yield record
    finally:
        _deferred.reset(token)


def are_running() -> bool:
    return _deferred.get() is None


def run_now(wanted: bool) -> bool:
    """Whether to run checks that are `wanted`."""
    if (record := _deferred.get()) is None:
        return wanted
    record.wanted |= wanted
    return False


def idle_fills(column: Array) -> Array:
    """Values for atoms of zero weight to hold: the column's extremes, and beyond them for floats."""
    if not jnp.issubdtype(column.dtype, jnp.floating):
        return jnp.stack([column.max(), column.min()] * 2)
    high, low = jnp.nanmax(column), jnp.nanmin(column)
    return jnp.stack([high, low, high + jnp.abs(high) + 1, low - jnp.abs(low) - 1])


def differs(value: Array, probed: Array, std_error: Array) -> Bool[Array, ...]:
    """Whether any of the `probed` values differs by more than rounding. A NaN there proves nothing."""
    tolerance = 1e-9 * jnp.abs(value) + 1e-7 * jnp.nan_to_num(std_error) + 1e-14
    return (jnp.abs(probed - value) > tolerance).any(axis=0)


def slightly_irregular(mass: Float[Array, " atom"]) -> Float[Array, " atom"]:
    """At equal masses a median sits on a tie, which mere rounding would tip."""
    return mass * (1 + 1e-3 * _scattered(mass.size))


def halves(mass: Float[Array, " atom"]) -> Float[Array, "atom 2"]:
    """Each atom's mass in two unequal parts."""
    share = 0.5 + 0.45 * _scattered(mass.size + 1)[1:]
    return mass[:, None] * jnp.stack([share, 1 - share], axis=1)


def nudges(mass: Float[Array, " atom"]) -> Float[Array, "direction atom"]:
    """Fixed, irregular changes of the masses, each a fraction of sampling error in size."""
    signs = jnp.where(_scattered(_DIRECTIONS * mass.size) > 0, 1.0, -1.0).reshape(_DIRECTIONS, -1)
    return _NUDGE * signs * jnp.minimum(mass, jnp.sqrt(mass))


def strays(up: Array, down: Array, predicted: Array, std_error: Array) -> Bool[Array, ...]:
    """Whether central differences along the `nudges` stray from what the derivative predicts."""
    stray = jnp.sqrt(jnp.mean(((up - down) / 2 - predicted) ** 2, axis=0))
    return stray > 0.25 * _NUDGE * std_error + 1e-9 * jnp.abs(up).max(axis=0) + 1e-14


def tilts(slopes: Float[Array, "term atom"], mass: Float[Array, " atom"]) -> Float[Array, "direction atom"]:
    """Directions d for which `mass * exp(k * d)` moves the terms by about k standard errors.

    Each of a few terms gets the direction of its own influence. Many terms share the directions in turn.
    """

    def unit(rows: Array) -> Array:
        length = jnp.sqrt((rows**2 * mass).sum(axis=1, keepdims=True))
        return jnp.where(length > 0, rows / length, 0.0)

    count = min(len(slopes), _DIRECTIONS)
    return unit((np.arange(len(slopes)) % count == np.arange(count)[:, None]) @ unit(jnp.nan_to_num(slopes)))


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


def _scattered(size: int) -> Array:
    """Numbers from -1 to 1 with no pattern, which no setting of JAX's generators can change."""
    return jnp.sin(jnp.arange(size) ** 2.0)
