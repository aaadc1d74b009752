"""`Protocol`: everything about a trial but its rows. It is hashable, so compiled code can be keyed on it."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from ..base.arrays import Array
from ..base.labels import Label
from ..measures.measure import Schema
from .cells import Cells
from .outcomes import TIME_TO_EVENT, Outcome

if TYPE_CHECKING:
    from jaxtyping import Bool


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
    schema: Schema = Schema(values=(("event", (0, 1)),))  # of the event and the kept columns

    @property
    def open_cells(self) -> Bool[Array, "arm cell"]:
        """Who can get which active arm. An arm's comparators are the controls in its open cells."""
        return np.array(self.schedule)[:, self.cells.window_of_cell]
