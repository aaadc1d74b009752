"""`expected`: what an analysis will give under a design, in large samples."""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..base.arrays import float64, segment_sum
from ..base.errors import InputError, listing, warn
from ..design.analysis import TESTS, Analysis, at_population, chosen_name, times_in
from ..design.design import Design, require_design
from ..estimates.estimate import Estimate
from ..estimates.flags import Note
from ..trials.trial import Trial
from .power import Power, in_null, power_of, rough_power_notes

STEPS = 100
_ROUGH_STEPS = 10
_NOTABLE_BIAS = 0.25  # in standard errors: from here a 95% interval covers less than 94.3%
_NOTABLE_EXCESS = 1.03


class Plan(Mapping[str, Any]):
    """An analysis's results by name: an `Estimate` of true values with their standard errors, or a `Power`."""

    def __init__(self, design: Design, results: dict[str, Any], events: float, notes: tuple[str, ...]) -> None:
        self.design = design
        self.events = events  # expected in the whole trial, by the cut
        self.notes = notes
        self._results = results

    def __getitem__(self, name: str) -> Any:
        return self._results[chosen_name(name, self._results)]

    def __contains__(self, name: object) -> bool:
        return name in self._results

    def get(self, name: str, default: Any = None) -> Any:
        return self._results.get(name, default)

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return "\n\n".join([self._heading(), *(f"[{name}] {result!r}" for name, result in self.items())])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _heading(self) -> str:
        return f"Plan for {self.design.participants:,} participants, with {self.events:,.0f} events expected"


@float64
def expected(design: Design, analysis: Analysis) -> Plan:
    """Run an analysis on the design's population in place of simulated trials.

    Values are the true ones. Standard errors and power allow for dropout and the cut.

    Args:
        design: The trial to plan.
        analysis: The same function of a `Trial` that `simulate` takes.

    >>> import jaxplat as jp
    >>> windows = [{"per_arm": 1000}]
    >>> design = jp.Design(outcome="binary", arms={"A": 0.5}, strata={"all": {"risk": 0.1}}, windows=windows)
    >>> rr = expected(design, jp.relative_risk)["result"]
    >>> rr.value.round(6), rr.std_error.round(6)
    (array([0.5]), array([0.083666]))
    """
    times, rough, rough_results = first_look(design, analysis)
    trial, observed = at_population(design, analysis, times, censored=True, steps=STEPS)
    true = at_population(design, analysis, times, censored=False, steps=STEPS)[1]
    groups = _fixed_groups(design, rough)
    results = {}
    for name, result in observed.items():
        # A test is as sound as the estimate that it rests on.
        seen, truth, coarse = (getattr(x[name], "tested", x[name]) for x in (observed, true, rough_results))
        caveats = _caveats(seen, truth, coarse, rough, groups) if isinstance(seen, Estimate) else []
        if isinstance(result, Estimate):
            remarks = (*result.all_remarks(), *caveats)
            result = dataclasses.replace(result, value=true[name].value, source=None, remarks=remarks)
        elif isinstance(result, TESTS):
            power = power_of(result)
            remarks = (*(result.remarks or ()), *(Note(x.text) for x in caveats), *rough_power_notes(result, power))
            result = Power(power, in_null(result), result.flags, result.rows, remarks)
        results[name] = result
    notes = dict.fromkeys([*trial.notes, *(text for x in results.values() for text in getattr(x, "notes", ()))])
    for text in notes:
        warn(text)
    return Plan(design, results, float(trial.mass[trial.event == 1].sum()), tuple(notes))


def first_look(design: Design, analysis: Analysis) -> tuple[tuple[float, ...], Trial, dict[str, Any]]:
    """The times that the analysis reports, which the quadrature must hit, found on a coarse population."""
    require_design(design)
    if not callable(analysis):
        raise InputError(f"The analysis must be a function of a trial, not {analysis!r:.60}.")
    trial, results = at_population(design, analysis, (), censored=True, steps=_ROUGH_STEPS)
    return times_in(results), trial, results


def _fixed_groups(design: Design, trial: Trial) -> np.ndarray:
    """For each atom, the group whose size the design fixes: its window, and its arm unless that is drawn."""
    window = trial.protocol.cells.window_of_cell[trial.cell]
    return window if design.model.randomized else window * (len(trial.arms) + 1) + trial.arm


def _caveats(observed: Estimate, true: Estimate, rough: Estimate, trial: Trial, groups: np.ndarray) -> list[Note]:
    """Where the large-sample figures will not describe the trial."""

    def note(holds: np.ndarray, text: str) -> list[Note]:
        rows = np.flatnonzero(holds).tolist()
        named = listing([observed.rows.describe(i) for i in rows], 3, quote=False)
        return [Note(f"{text}. This concerns {named}.", frozenset(rows))] if rows else []

    bias = np.where(observed.std_error > 0, np.abs(observed.value - true.value) / observed.std_error, 0.0)
    notes = note(
        bias > _NOTABLE_BIAS,
        f"Censoring biases the estimate, by up to {np.nanmax(bias, initial=0):.2g} standard errors, so intervals "
        "will cover too seldom",
    )
    if rough.source is None or trial.mass.size * len(rough.rows) > 20_000_000 or len(rough.influence) != len(groups):
        return notes
    # The covariance treats the sizes of the windows as random. Fixing them removes the variance between them.
    size = np.bincount(groups, trial.mass)
    totals = np.stack([segment_sum(column * trial.mass, groups, len(size)) for column in rough.influence.T], axis=1)
    between = (totals[size > 0] ** 2 / size[size > 0, None]).sum(axis=0) / size.sum() ** 2
    excess = rough.std_error / np.sqrt(rough.std_error**2 - between)
    return notes + note(
        excess > _NOTABLE_EXCESS,
        "Risks differ so much between windows of fixed size that the standard error overstates the true spread, "
        f"by up to {np.nanmax(excess, initial=1) - 1:.0%}, and power is rough. Adjust for the window, or simulate",
    )
