"""Lossless compression of a trial's rows into atoms, sorted by arm, block and time.

Everyone followed past the horizon becomes one atom per arm and cell. Concrete rows are sorted on
the host, where equal rows merge too. Traced rows need static shapes, and a different way to sort.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, is_traced, recoded, segment_sum, tally
from ..trials.cells import Grouping
from ..trials.trial import Trial
from .layout import Layout, layout_for, tight_layout
from .sorting import order_by_block_and_time, true_positions

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Atoms(NamedTuple):
    """Traced atoms are followed by unused ones of zero mass."""

    time: Float[Array, " atom"]
    event: Int[Array, " atom"]
    arm: Int[Array, " atom"]
    cell: Int[Array, " atom"]
    mass: Float[Array, " atom"]
    kept: dict[str, Array]
    block: Int[Array, " atom"]  # flat by arm and block
    sizes: Int[Array, " block"]
    of_row: Int[Array, " row"]


@dataclasses.dataclass
class Sizing:
    """Lets traced trials be packed tightly, by a pilot: a trial whose counts are their expected ones.

    Whoever supplies this must look at `overflows`, and redo with more `slack` any trial that did not fit.
    """

    pilot: Trial
    slack: float = 1.0
    overflows: list[Array] = dataclasses.field(default_factory=list)
    trace: Any = dataclasses.field(default_factory=jax.extend.core.get_opaque_trace_state)

    def capacity(self, expected: Array) -> Array:
        return np.ceil(expected + self.slack * (4.5 * np.sqrt(expected) + 6)).astype(np.int64)


def compress(trial: Trial, grouping: Grouping, horizon: float) -> tuple[Atoms, Layout]:
    """The atoms, and a layout that holds them."""
    if is_traced(trial.time, trial.event, trial.arm, trial.cell, trial.kept):
        return _compress_traced(trial, grouping, horizon)
    atoms = _compress_on_host(trial, grouping, horizon)
    return atoms, layout_for(atoms.sizes.reshape(-1, grouping.blocks))


def just_after(horizon: float) -> float:
    """The time shown for anyone followed past the horizon. XLA would flush a subnormal number to 0."""
    return max(math.nextafter(horizon, math.inf), 1e-300)


def _compress_on_host(trial: Trial, grouping: Grouping, horizon: float) -> Atoms:
    time, event, arm, cell = (np.asarray(x) for x in (trial.time, trial.event, trial.arm, trial.cell))
    cells, arms, codes = grouping.cells.size, len(trial.arms) + 1, int(event.max()) + 1
    home = arm * np.int32(cells)
    home += cell
    # Kept columns tell apart participants who would otherwise merge, however long they are followed.
    listed = np.arange(len(time)) if trial.kept else np.flatnonzero(time <= horizon)
    late = tally(home, arms * cells) - tally(home[listed], arms * cells)
    late_homes = np.flatnonzero(late)
    homes = np.concatenate([home[listed], late_homes])
    times = np.minimum(np.concatenate([time[listed], np.full(len(late_homes), np.inf)]), just_after(horizon))
    events = np.where(times <= horizon, np.concatenate([event[listed], np.zeros(len(late_homes), event.dtype)]), 0)
    kept = {name: np.asarray(column)[listed] for name, column in trial.kept.items()}

    block = (np.arange(arms)[:, None] * grouping.blocks + grouping.block_of_cell).ravel()[homes]
    keys = [block, _ranks(times), codes - 1 - events, homes % cells, *map(_ranks, kept.values())]
    atom = _ranks(_combined(keys))
    example = np.empty(int(atom.max()) + 1, np.int64)
    example[atom] = np.arange(len(atom))

    atom_of_home = np.zeros(arms * cells, np.int32)
    atom_of_home[late_homes] = atom[len(listed) :]
    of_row = recoded(atom_of_home, home)
    of_row[listed] = atom[: len(listed)]
    if trial.counts is None:
        mass = np.bincount(atom, np.append(np.ones(len(listed)), late[late_homes]))
    else:
        mass = segment_sum(trial.counts, of_row, len(example))
    homes, block = homes[example].astype(np.int32), block[example]
    kept = {name: column[example] for name, column in kept.items()}
    sizes = np.bincount(block, minlength=arms * grouping.blocks)
    return Atoms(times[example], events[example], homes // cells, homes % cells, mass, kept, block, sizes, of_row)


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _combined(keys: list[np.ndarray]) -> np.ndarray:
    """One integer that sorts as the keys do in turn: a single sort is much faster than `lexsort`."""
    combined = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        base = int(key.max()) + 1
        if (int(combined.max()) + 1) * base >= 2**63:
            combined = _ranks(combined)
        combined = combined * base + key
    return combined


def _compress_traced(trial: Trial, grouping: Grouping, horizon: float) -> tuple[Atoms, Layout]:
    rows, cells, arms = len(trial.time), grouping.cells.size, len(trial.arms) + 1
    blocks = arms * grouping.blocks
    block_of_home = (np.arange(arms)[:, None] * grouping.blocks + grouping.block_of_cell).ravel().astype(np.int32)
    # A binary outcome is a table of counts, so there every row is tallied, by its event code.
    codes = max(2, len(trial.protocol.schema.causes) + 1) if trial.protocol.binary else 1

    def is_listed(time: Array) -> Array:
        return time >= 0 if trial.kept else time < 0 if trial.protocol.binary else time <= horizon

    room, capacities = rows, np.full(blocks, rows)
    sizing = trial.sizing
    if sizing is not None and sizing.trace != jax.extend.core.get_opaque_trace_state():
        sizing = None  # An overflow could not be reported from inside the user's own transformation.
    if sizing is not None:
        pilot = sizing.pilot
        expected = np.bincount(
            block_of_home[pilot.arm * cells + pilot.cell], pilot.mass * is_listed(pilot.time), blocks
        )
        room, capacities = min(rows, int(sizing.capacity(expected.sum()))), np.minimum(rows, sizing.capacity(expected))
    if trial.protocol.binary and not trial.kept:
        room, capacities = 0, np.zeros(blocks, np.int64)
    capacities = capacities + codes * np.bincount(block_of_home) + 1
    layout = tight_layout((-(-capacities // 16) * 16).reshape(arms, -1))

    time, event = jnp.asarray(trial.time), jnp.asarray(trial.event, np.int32)
    home = jnp.asarray(trial.arm, np.int32) * cells + jnp.asarray(trial.cell, np.int32)
    listed = is_listed(time) if trial.counts is None else is_listed(time) & (trial.counts > 0)
    chosen, found = true_positions(listed, room)
    tally_of_row = home * codes + event if trial.protocol.binary else home
    if trial.counts is None:
        tallies = jax.ops.segment_sum((~listed).astype(np.int32), tally_of_row, arms * cells * codes).astype(float)
        masses = jnp.ones(room)
    else:
        tallies = jax.ops.segment_sum(jnp.where(listed, 0.0, trial.counts), tally_of_row, arms * cells * codes)
        masses = jnp.asarray(trial.counts)[chosen]
    tallied = np.arange(tallies.size, dtype=np.int32)

    used = jnp.append(jnp.arange(room) < found, tallies > 0)
    tally_time = 0.0 if trial.protocol.binary else just_after(horizon)
    times = jnp.append(jnp.minimum(time[chosen], just_after(horizon)), np.full(tallied.size, tally_time))
    events = jnp.where(times <= horizon, jnp.append(event[chosen], tallied % codes), 0)
    homes = jnp.append(home[chosen], tallied // codes)
    block = jnp.where(used, jnp.asarray(block_of_home)[homes], blocks)
    mass = jnp.where(used, jnp.append(masses, tallies), 0.0)
    kept = {name: jnp.asarray(x)[jnp.append(chosen, 0 * tallied)] for name, x in trial.kept.items()}

    order = order_by_block_and_time(block, blocks + 1, times, events == 0)
    sizes = jax.ops.segment_sum(jnp.ones(block.size, np.int32), block, blocks)
    if sizing is not None:
        sizing.overflows.append((found > room) | (sizes > layout.places[1]).any())
    place = jnp.zeros_like(order).at[order].set(jnp.arange(order.size, dtype=order.dtype))
    of_row = place[jnp.where(listed, jnp.cumsum(listed) - 1, room + tally_of_row)]
    times, events, homes, mass, kept, block = jax.tree.map(
        lambda x: x[order], (times, events, homes, mass, kept, block)
    )
    return Atoms(times, events, homes // cells, homes % cells, mass, kept, block, sizes, of_row), layout
