"""The boundaries of looks that are only foreseen: a design's, or those that a real trial has yet to hold."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compute.arrays import Array, Bool, Float
from .step import Evidence, State, Stopping


def foreseen(
    stopping: Stopping,
    state: State,
    dates: Float[Array, "arm look"],
    counts: Float[Array, "arm look"],
    has_statistic: Bool[Array, "arm look"],
    correlation: Float[Array, "arm look look"] | None = None,
) -> State:
    """The state after these looks, if no arm stops before its last. A NaN date is a look that is not held.

    The `correlation` is for a rule that estimates it, and whose looks these are from the first.
    """
    xp, looks = jnp if stopping.kind.panels else np, dates.shape[1]

    def hold(state: State, k: Any) -> State:
        is_held = ~xp.isnan(dates[:, k])
        evidence = Evidence(
            xp.nan_to_num(dates[:, k]),
            looking=is_held,
            counted=counts[:, k],
            statistic=xp.where(has_statistic[:, k], 0.0, np.nan),
            is_end=k == looks - 1,
            correlation=None if correlation is None else correlation[:, k] * ~xp.isnan(state.dates),
        )
        return stopping.step(state, evidence)[0]._replace(decision=state.decision)

    if xp is np:
        return functools.reduce(hold, range(looks), state)
    dates, counts, has_statistic, correlation = jax.tree.map(jnp.asarray, (dates, counts, has_statistic, correlation))
    return jax.lax.scan(lambda state, k: (hold(state, k), None), state, jnp.arange(looks))[0]
