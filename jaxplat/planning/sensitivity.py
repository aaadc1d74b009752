"""`sensitivity`: which of a design's numbers its power, or a standard error, depends on most.

A design's population is smooth in its numbers but for where its knots fall, and is built on the host. So each
derivative is a difference over a step that is too short to move a knot, with the same quadrature at both ends.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base import limits, plotting
from ..base.errors import InputError, warn
from ..base.labels import Rows
from ..base.plotting import Axes
from ..compute.arrays import float64
from ..design.analysis import Analysis, chosen_name
from ..design.design import Design
from ..design.model import Model
from ..design.scenarios import numbers_by_key
from ..inference.hypothesis import Test
from ..results import kinks
from ..results.display import Tabulated
from ..results.estimate import Estimate
from ..results.named import ONLY_RESULT, named_results
from ..trials.trial import Trial
from .populations import first_look, planned_tests

_STEP = 5e-6  # as a share of the number. It leaves the strata's shares summing to one, within what a design allows.
_MOST_NUMBERS = 1000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Tabulated):
    """What `sensitivity` found.

    Attributes:
        figure: What was differentiated: "power" or "std_error".
        present: Its value at the design, for each chosen row.
    """

    is_planned = True

    figure: str
    present: np.ndarray
    rows: Rows

    def plot(self, ax: Axes | None = None, most: int = 15) -> Axes:
        """A tornado plot: what a 10% change of each number would do, for the `most` influential ones."""
        if len(self.rows) > 1:
            raise InputError(f"A tornado plot shows one row, and there are {len(self.rows)}. Choose one with rows=.")
        return plotting.draw("planning_plots.tornado", self.frame, self.figure, float(self.present[0]), most, ax)


@float64
def sensitivity(
    design: Design, analysis: Analysis, result: str | None = None, rows: Mapping[str, Any] | None = None
) -> Sensitivity:
    """The derivative of a test's power, or of an estimate's standard error, in every number of a design.

    Keys are those of `Design.grid`, and mean the same: an equally large control follows `per_arm`, and a window's start
    follows the last one's end. A stratum's share takes from all the shares in proportion.

    Args:
        design: The trial.
        analysis: A function of a `Trial`, as for `expected`.
        result: Which of the analysis's results; by default its one test, or else its one Estimate.
        rows: The labels of the rows that count, such as {"time": 6}; by default all.

    Returns:
        A result whose frame has `key`, `value` and `derivative`, after the labels if several rows were chosen. Its
        `.plot()` is a tornado plot.

    >>> import jaxplat as jp
    >>> design = Design(outcome="binary", arms={"A": 0.5}, strata={"all": {"risk": 0.1}}, windows=[{"per_arm": 1000}])
    >>> slopes = sensitivity(design, jp.relative_risk).to_frame().set_index("key").derivative
    >>> round(float(slopes["windows.1.per_arm"] * 1000), 4)  # minus half of the standard error
    -0.0418
    """
    times, _, rough = first_look(design, analysis)
    if design.sampler is not None:
        raise InputError("This design's population is a sample, which has no derivatives. Vary it with design.grid.")
    tests, estimates = ([name for name, x in rough.items() if isinstance(x, kind)] for kind in (Test, Estimate))
    name = chosen_name(result, (tests or estimates) if result is None else tests + estimates, "test or Estimate")
    chosen, is_test = rough[name].rows.find(rows or {}), name in tests
    numbers = numbers_by_key(design)
    limits.check(len(numbers), _MOST_NUMBERS, "numbers in the design")

    def only(trial: Trial) -> Any:
        return named_results(analysis(trial))[name]

    def at(model: Model | None) -> Any:
        return planned_tests(design, only, times, model)[1][ONLY_RESULT]

    def figure(x: Any) -> np.ndarray:
        return (x.power_at(like=present) if is_test else x.std_error)[chosen]

    present, slopes = at(None), []
    now = figure(present)
    with kinks.deferred():
        for key, value in numbers.items():
            model, step = _nudged(design, key, value)
            slopes.append(np.full(len(chosen), np.nan) if model is None else (figure(at(model)) - now) / step)
    labels = present.rows.take(chosen)
    frame = pd.DataFrame({"key": list(numbers) * len(chosen), "value": np.tile(list(numbers.values()), len(chosen))})
    frame = frame.assign(derivative=np.transpose(slopes).ravel())
    if len(chosen) > 1:
        frame = pd.concat([labels.take(np.arange(len(chosen)).repeat(len(numbers))).to_frame(), frame], axis=1)
    warn(*present.notes)
    name = "power" if is_test else "std_error"
    heading = f"Derivatives of the {name} in the design's numbers"
    return Sensitivity(name, now, labels, heading=heading, frame=frame, notes=present.notes)


def _nudged(design: Design, key: str, value: float | int) -> tuple[Model | None, float]:
    """The model a short step up, or down if that is all that a design allows. Sizes may be fractions there."""
    is_whole = isinstance(value, int)
    size = 1 if is_whole else _STEP * (abs(value) or 1.0)
    for step in (size, -size):
        try:
            (moved,) = design.grid({key: [value + step]}).values()
        except InputError:
            continue
        if not is_whole:
            return moved.model, step
        share, old, new = _STEP * max(value, 1), design.model.numbers, moved.model.numbers
        between_them = {
            name: getattr(old, name) + share * (getattr(new, name) - getattr(old, name))
            for name in ("sizes", "target_events")
        }
        return dataclasses.replace(design.model, numbers=old._replace(**between_them)), step * share
    return None, math.nan
