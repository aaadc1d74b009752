"""`AnalysisCheck`: what `check_analysis` found, as a verdict for each check and result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.labels import Rows
from ..results.display import Displayed


class Verdict(NamedTuple):
    check: str
    result: str
    found: float
    allowed: float
    passed: bool | None  # None where the check was skipped
    note: str  # why it was skipped, or what its failure is likeliest to mean


def skipped(check: str, result: str, why: str) -> Verdict:
    return Verdict(check, result, math.nan, math.nan, None, why)


def worst(check: str, result: str, rows: Rows, found: Any, allowed: Any, explain: Callable[[int], str]) -> Verdict:
    """The verdict on the row that comes nearest to failing, or fails by most. A row with no figure fails."""
    found, allowed = np.broadcast_arrays(np.asarray(found, float), np.asarray(allowed, float))
    row = int(np.nan_to_num(found / allowed, nan=np.inf).argmax())
    passed = bool(found[row] <= allowed[row])
    cause = (
        "Too few replicates gave a figure; see the flags of jp.simulate" if np.isnan(found[row] + allowed[row]) else ""
    )
    note = "" if passed else f"For {rows.describe(row)}: {cause or explain(row)}."
    return Verdict(check, result, float(found[row]), float(allowed[row]), passed, note)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AnalysisCheck(Displayed):
    """What `check_analysis` found."""

    _verdicts: tuple[Verdict, ...]
    _replicates: int
    _of_the_study: tuple[str, ...]

    method = (
        "The analysis was run on simulated trials, on some of those read back as real data, and on the design's "
        "population. Figures from the simulation are allowed three Monte Carlo standard errors, widened for the number of "
        "rows, and a small fixed margin."
    )

    @property
    def passed(self) -> bool:
        """Whether no check failed. A skipped one does not count against it."""
        return all(verdict.passed is not False for verdict in self._verdicts)

    @property
    def notes(self) -> tuple[str, ...]:
        """What each failure is likeliest to mean, why any check was skipped, and the simulation's own warnings."""
        own = (
            f"{'Failed' if passed is False else 'Skipped'}, {each.check} of {each.result}. {each.note}"
            for passed in (False, None)
            for each in self._verdicts
            if each.passed is passed
        )
        return (*own, *self._of_the_study)

    def to_frame(self) -> pd.DataFrame:
        """One row for each `check` and `result`.

        Returns:
            The discrepancy `found` and that `allowed`, in the result's worst row; whether it `passed`, which is missing
            for a check that was skipped; and a `note` on any that did not.
        """
        return pd.DataFrame(self._verdicts).astype({"passed": "boolean"})

    def _display(self) -> tuple[str, pd.DataFrame]:
        heading = (
            f"Checks of the analysis on {self._replicates:,} trials, which {'passed' if self.passed else 'FAILED'}"
        )
        frame = self.to_frame().drop(columns="note")
        figures = {name: ["" if math.isnan(x) else f"{x:.3g}" for x in frame[name]] for name in ("found", "allowed")}
        return heading, frame.assign(**figures)
