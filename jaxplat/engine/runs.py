"""Merging runs of censored atoms, for an estimand that only takes survival curves within blocks.

A curve depends on a censoring time only through which events come before it. So neighbors in a block's time order
that are censored, and of one cell, can be one atom. When a trial is cut early, nearly everyone is censored before the
horizon, and this leaves a fraction of the atoms.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from ..compute import backend
from ..compute.arrays import Array, Float
from ..compute.backend import take
from ..compute.segments import segment_sum
from ..compute.sorting import true_positions
from ..trials.cells import Grouping
from ..trials.trial import Trial
from .atoms import Atoms

_STRETCHES = 60


def expected_runs(forecast: Trial, listed: np.ndarray, grouping: Grouping) -> Float[Array, "arm block"]:
    """How many atoms the `listed` mass of a forecast will leave.

    Within a short stretch of time, n atoms in random order of which n_c are censored in cell c have about
    sum n_c^2 / n neighbors that merge.
    """
    rows, cells, arms = np.flatnonzero(listed), grouping.cells.size, len(forecast.arms) + 1
    times, rank = np.unique(forecast.time[rows], return_inverse=True)
    stretch = rank // max(4, len(times) // _STRETCHES)  # A quadrature alternates events and censorings.
    stretches, home = int(stretch.max(initial=0)) + 1, forecast.arm[rows] * cells + forecast.cell[rows]

    def by_home(mass: np.ndarray) -> np.ndarray:
        return np.bincount(home * stretches + stretch, mass, arms * cells * stretches).reshape(-1, stretches)

    atoms, pairs = (
        segment_sum(table, grouping.blocks_of_arms(arms), arms * grouping.blocks)
        for table in (by_home(listed[rows]), by_home(listed[rows] * (forecast.event[rows] == 0)) ** 2)
    )
    return (atoms - pairs / np.where(atoms > 0, atoms, 1.0)).sum(axis=1).reshape(arms, -1)


def merge_runs(atoms: Atoms, times: Array, grouping: Grouping, arms: int, room: int) -> tuple[Atoms, Array]:
    """The merged atoms in order, and how many there are. A run also ends at each of `times`, for the census's sake."""
    assert atoms.order is not None
    cells, blocks, order = grouping.cells.size, arms * grouping.blocks, atoms.order
    kind = (atoms.arm * cells + atoms.cell) * 2 + (atoms.event != 0)
    time, mass, kind = (take(x, order) for x in (atoms.time, atoms.mass, kind))
    crosses = sum((time[1:] > t) & (time[:-1] <= t) | (time[1:] >= t) & (time[:-1] < t) for t in times) > 0
    differs = (kind[1:] != kind[:-1]) | (kind[1:] % 2 == 1) | crosses | (mass[1:] == 0)
    ends_a_run = jnp.append(differs, True) & (mass > 0)
    last, found = true_positions(ends_a_run, room)
    used, example = jnp.arange(room) < found, take(order, last)

    def per_run(values: Array) -> Array:
        after = backend.current().sum_after(values)
        at_ends = take(after, last)
        return jnp.where(used, jnp.append(after[0] + values[0], at_ends[:-1]) - at_ends, 0.0)

    home = take(kind, last) // 2
    block = jnp.where(used, take(grouping.blocks_of_arms(arms), home), blocks)
    run_of_atom = jnp.zeros_like(order).at[order].set((jnp.cumsum(ends_a_run) - ends_a_run).astype(order.dtype))
    merged = Atoms(
        time=take(time, last),
        event=take(atoms.event, example),
        arm=home // cells,
        cell=home % cells,
        mass=per_run(mass),
        kept={},
        block=block,
        sizes=segment_sum(used.astype(np.int32), block, blocks),
        of_row=run_of_atom[atoms.of_row],
        person_time=per_run(mass * time),
    )
    return merged, found
