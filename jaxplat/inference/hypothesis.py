"""The results of tests."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..base.arrays import Array, pytree
from ..base.display import Displayed
from ..base.labels import Rows
from ..estimates.estimate import note_texts, require_concrete
from ..estimates.flags import Note

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


@pytree("rows", "name", "alpha", host_only=("remarks",))
class HypothesisTest(Displayed):
    """One test per row. A test that could not be done has a NaN statistic and does not reject."""

    statistic: Float[Array, " row"]
    p_value: Float[Array, " row"]
    reject: Bool[Array, " row"]
    flags: Int[Array, " row"]
    rows: Rows
    name: str
    alpha: float
    extras: dict[str, Array] = dataclasses.field(default_factory=dict)  # further columns
    remarks: tuple[Note, ...] | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        """The text of every warning about this result."""
        return note_texts(self.remarks, self.flags, self.rows)

    def to_frame(self) -> pd.DataFrame:
        """One row per test: its labels, `statistic`, `p_value` and `reject`."""
        return figures_frame(self, statistic=self.statistic, p_value=self.p_value, reject=self.reject, **self.extras)

    def _display(self) -> tuple[str, pd.DataFrame]:
        return f"{self.name}, at level {self.alpha:g}", self.to_frame()


def figures_frame(result: Any, **figures: Array) -> pd.DataFrame:
    require_concrete(result, "to_frame()")
    frame = result.rows.to_frame(result.statistic.shape[:-1])
    return frame.assign(**{name: np.ravel(figure) for name, figure in figures.items()})
