"""`Protocol`: everything about a trial but its rows. It is hashable, so compiled code can be keyed on it."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..base.labels import Label
from ..compute.arrays import Array, Bool
from ..measures.measure import Schema
from .cells import Cells
from .clock import Clock
from .outcomes import TIME_TO_EVENT, Outcome


@dataclasses.dataclass(frozen=True)
class Protocol:
    arms: tuple[Label, ...]  # the active ones; arm code 0 is the control and code a + 1 is arms[a]
    controls: tuple[Label, ...]
    cells: Cells
    schedule: tuple[tuple[bool, ...], ...]  # arm by window
    stated: bool  # whether the schedule was given, rather than read from the rows
    outcome: Outcome = TIME_TO_EVENT
    designed: bool = False  # whether the trial comes from a design
    population: bool = False  # whether the counts are a design's expected ones
    uncensored: bool = False  # whether that population is followed for ever, as for true values
    schema: Schema = Schema(values=(("event", (0, 1)),))  # of the event and the kept columns
    levels: tuple[Label, ...] = ()  # of an ordinal outcome, lowest first
    eligible: tuple[tuple[bool, ...], ...] | None = None  # arm by stratum, where not everyone can get every arm
    unlike: frozenset[frozenset[Label]] = frozenset()  # pairs of arms that were open to different people
    unlike_in_time: bool = False  # whether that is known only from probabilities of 0, with no windows to explain them
    crowded: tuple[str, ...] = ()  # covariates with too many levels for each to have its own curves
    weighting: str | None = None  # by randomization probabilities that are "known" or "estimated"
    calendar: bool = False  # whether `entry` is in days since 1970, rather than on the trial's own clock
    clock: Clock = Clock()  # noqa: RUF009
    untied: bool = False  # whether a simulated trial's event times are sure to differ

    @property
    def open_cells(self) -> Bool[Array, "arm cell"]:
        """Who can get which active arm. An arm's comparators are the controls in its open cells."""
        return self.cells_open_under(np.array(self.schedule))

    def cells_open_under(self, schedule: Bool[Array, "arm window"]) -> Bool[Array, "arm cell"]:
        is_open = schedule[:, self.cells.window_of_cell]
        return is_open if self.eligible is None else is_open & np.array(self.eligible)[:, self.cells.stratum_of_cell]

    @property
    def pool_of_cell(self) -> np.ndarray:
        """A pool is the people of one window who could get the same arms. Randomization is within pools."""
        if self.eligible is None:
            return self.cells.window_of_cell
        kinds, kind = np.unique(np.array(self.eligible).T, axis=0, return_inverse=True)
        return self.cells.window_of_cell * len(kinds) + kind.ravel()[self.cells.stratum_of_cell]
