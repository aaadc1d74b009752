"""Step 1, compress, for rows that are known: NumPy sorts them, and equal rows merge."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..base.arrays import is_traced, recoded, tally
from ..base.segments import segment_sum
from ..trials.cells import Grouping
from ..trials.outcomes import TIME_TO_EVENT
from ..trials.trial import Trial
from .atoms import Atoms, Compression
from .compress_traced import TracedCompression
from .layout import Sizes, layout_for


def compress(
    trial: Trial, grouping: Grouping, times: np.ndarray, horizon: float, *, for_curves: bool, of_risk_sets: bool = False
) -> Compression:
    """Nothing is lost that an estimand could see through the horizon. `for_curves` allows `runs` to be merged."""
    if is_traced(trial.time, trial.event, trial.arm, trial.cell, trial.kept):
        return TracedCompression(trial, grouping, times, horizon, for_curves)
    return HostCompression(trial, grouping, horizon, of_risk_sets and not trial.protocol.population)


class HostCompression:
    def __init__(self, trial: Trial, grouping: Grouping, horizon: float, of_risk_sets: bool) -> None:
        self._atoms = atoms = _merged_rows(trial, grouping, horizon, of_risk_sets)
        cells, open_cells = grouping.cells.size, trial.protocol.open_cells
        counts = np.bincount(atoms.arm * cells + atoms.cell, minlength=(len(trial.arms) + 1) * cells).reshape(-1, cells)
        needed = Sizes.of(counts, grouping, open_cells)
        foreseen = Sizes.of(np.maximum(counts, trial.atoms_foreseen * (counts > 0)), grouping, open_cells)
        if trial.atoms_foreseen:  # A layout that is too small for the next population would save nothing.
            needed = foreseen
        self.layout = layout_for(needed, Sizes(with_room(foreseen.blocks), with_room(foreseen.both_sides)))

    def atoms(self, *, with_time_order: bool) -> Atoms:
        atoms = self._atoms
        return atoms._replace(time_order=np.lexsort((atoms.event == 0, atoms.time))) if with_time_order else atoms


def with_room(sizes: np.ndarray) -> np.ndarray:
    """Enough for a similar trial, and just under a number with four significant bits, so that a later run agrees."""
    sizes = sizes * 1.05 + 4 * np.sqrt(sizes) + 8
    step = np.maximum(16, 2 ** (np.floor(np.log2(sizes)) - 3))
    return np.ceil(sizes / step) * step - 1


def _merged_rows(trial: Trial, grouping: Grouping, horizon: float, of_risk_sets: bool) -> Atoms:
    time, event, arm, cell = (np.asarray(x) for x in (trial.time, trial.event, trial.arm, trial.cell))
    cells, arms, codes = grouping.cells.size, len(trial.arms) + 1, int(event.max()) + 1
    # A row's home is its arm and cell.
    home = arm * np.int32(cells)
    home += cell
    # Kept columns tell apart participants who would otherwise merge, however long they are followed.
    listed = np.arange(len(time)) if trial.kept else np.flatnonzero(time <= horizon)
    late = tally(home, arms * cells) - tally(home[listed], arms * cells)
    late_homes = np.flatnonzero(late)
    homes = np.concatenate([home[listed], late_homes])
    times = np.concatenate([time[listed], np.full(len(late_homes), np.inf)])
    times = np.minimum(times, TIME_TO_EVENT.tallied_time(horizon))
    events = np.where(times <= horizon, np.concatenate([event[listed], np.zeros(len(late_homes), event.dtype)]), 0)
    kept = {name: np.asarray(column)[listed] for name, column in trial.kept.items()}

    block = grouping.blocks_of_arms(arms)[homes]
    if of_risk_sets and arms * grouping.blocks * np.count_nonzero(events) <= 100 * len(times):
        times, rank = _back_to_the_last_event(times, events != 0, block, (arms, grouping.blocks))
    else:
        rank = _ranks(times)
    keys = [block, rank, codes - 1 - events, homes % cells, *map(_ranks, kept.values())]
    atom = _ranks(_combined(keys))
    example = np.empty(int(atom.max()) + 1, np.int64)
    example[atom] = np.arange(len(atom))

    atom_of_home = np.zeros(arms * cells, np.int32)
    atom_of_home[late_homes] = atom[len(listed) :]
    of_row = recoded(atom_of_home, home)
    of_row[listed] = atom[: len(listed)]
    mass: Any
    if trial.counts is None:
        mass = np.bincount(atom, np.append(np.ones(len(listed)), late[late_homes]))
    else:
        mass = segment_sum(trial.counts, of_row, len(example))
    homes, block = homes[example].astype(np.int32), block[example]
    kept = {name: column[example] for name, column in kept.items()}
    sizes = np.bincount(block, minlength=arms * grouping.blocks)
    return Atoms(
        time=times[example],
        event=events[example],
        arm=homes // cells,
        cell=homes % cells,
        mass=mass,
        kept={**kept},
        block=block,
        sizes=sizes,
        of_row=of_row,
    )


def _back_to_the_last_event(
    times: np.ndarray, is_event: np.ndarray, block: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each censoring moved back to the last event that it could be compared with, so that far more are equal; and
    ranks.

    One that comes before all those events goes to the earliest time of all, which is in none of their risk sets.
    """
    steps = np.unique(np.append(times[is_event], times.min()))
    place, events = np.searchsorted(steps, times, "right") - 1, np.flatnonzero(is_event)
    last: np.ndarray = np.zeros((math.prod(shape), len(steps)), np.int32)
    last[block[events], place[events]] = place[events]
    last = last.reshape(*shape, -1)
    last = np.concatenate([last.max(axis=0, keepdims=True), np.maximum(last[1:], last[:1])])
    rank = np.maximum.accumulate(last, axis=2).take(block * len(steps) + place)
    return steps.take(rank), rank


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
