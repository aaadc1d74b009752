"""The boundaries of looks that are only foreseen: a design's, or those that a real trial has yet to hold."""

from __future__ import annotations

import numpy as np

from ..compute.arrays import Array, Bool, Float
from .step import Evidence, State, Stopping


def foreseen(
    stopping: Stopping,
    state: State,
    dates: Float[np.ndarray, "arm look"],
    counts: Float[np.ndarray, "arm look"],
    has_statistic: Bool[np.ndarray, "arm look"],
    correlation: Float[Array, "arm look look"] | None = None,
) -> State:
    """The state after these looks, if no arm stops before its last. A NaN date is a look that is not held.

    The `correlation` is for a rule that estimates it, and whose looks these are from the first.
    """
    for k in np.flatnonzero(~np.isnan(dates).all(axis=0)):
        for date in np.unique(dates[:, k][~np.isnan(dates[:, k])]):
            evidence = Evidence(
                date,
                looking=dates[:, k] == date,
                counted=counts[:, k],
                statistic=np.where(has_statistic[:, k], 0.0, np.nan),
                is_end=k == dates.shape[1] - 1,
                correlation=None if correlation is None else correlation[:, k] * ~np.isnan(state.dates),
            )
            state = stopping.step(state, evidence)[0]._replace(decision=state.decision)
    return state
