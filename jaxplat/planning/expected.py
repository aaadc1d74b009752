"""`expected`: what an analysis will give under a design, in large samples."""

from __future__ import annotations

import html
from collections.abc import Iterator, Mapping
from typing import Any, overload

import numpy as np
import pandas as pd

from ..base import plotting
from ..base.errors import InputError, warn
from ..compute.arrays import float64, is_traced
from ..compute.segments import segment_sum
from ..design.analysis import Analysis, chosen_name, own_results
from ..design.design import Design, as_scenarios
from ..design.population import expected_events, forecast
from ..design.scenarios import ByScenario
from ..monitoring.record import MONITORING
from ..monitoring.rule import Monitoring, require_rule
from ..results.estimate import Estimate
from ..results.flags import Note, note_where
from ..results.plain_array import PlainArray
from ..trials.trial import Trial
from .monitored import planned_monitoring
from .populations import first_look, planned_analysis, planned_tests

_NOTABLE_BIAS = 0.25  # in standard errors: from here a 95% interval covers less than 94.3%
_NOTABLE_EXCESS = 1.03


class Plan(Mapping[str, Any]):
    """An analysis's results by name: an `Estimate` of true values with their standard errors, or a `Power`.

    Attributes:
        design: The design that it is for.
        events: The number expected in the whole trial, by the cut.
        notes: The text of every warning about it.
    """

    is_planned = True

    def __init__(self, design: Design, results: dict[str, Any], events: float, notes: tuple[str, ...]) -> None:
        self.design = design
        self.events = events
        self.notes = notes
        self.names, self._results = tuple(results), results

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

    def to_frame(self, name: str | None = None, **options: Any) -> pd.DataFrame:
        """One result as a table.

        Args:
            name: Which result, if there are several.
            options: Those of the result's `to_frame`.

        Returns:
            That `to_frame`.
        """
        result = self._results[chosen_name(name, self._results)]
        return (result if hasattr(result, "rows") else PlainArray(result)).to_frame(**options)

    def __repr__(self) -> str:
        return "\n\n".join([self._heading(), *(f"[{name}] {result!r}" for name, result in self.items())])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _heading(self) -> str:
        return f"Plan for {self.design.participants:,} participants, with {self.events:,.0f} events expected"


class Plans(ByScenario[Plan]):
    """A mapping from each scenario to its `Plan`. Frames start with the columns that tell the scenarios apart."""

    is_planned = True

    @property
    def notes(self) -> tuple[str, ...]:
        """Each warning once, with the scenarios that it concerns."""
        return self.shared_notes(lambda plan: [(text[:30], text) for text in plan.notes])

    def to_frame(self, name: str | None = None, **options: Any) -> pd.DataFrame:
        """Each scenario's `Plan.to_frame`, one after another."""
        return self.stacked(lambda plan: plan.to_frame(name, **options))

    def plot(
        self,
        name: str | None = None,
        ax: plotting.Axes | None = None,
        *,
        along: str | None = None,
        rows: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> plotting.Axes:
        """A test's power, or an Estimate's interval width, against the varied keys. See `Studies.plot`."""
        first = next(iter(self.values()))
        result, frame = first[chosen_name(name, first)], self.to_frame(name, **options)
        if not hasattr(result, "rows"):
            raise InputError("Only an Estimate (width) or a test (power) has a plot, not an array.")
        labels = frame.iloc[:, : len(self.columns) + len(result.rows.names)]
        values, figure = (
            (frame.upper - frame.lower, "width")
            if isinstance(result, Estimate)
            else (frame.power if "power" in frame else frame.efficacy_rate, "power")
        )
        return plotting.draw(
            "study_plots.across_scenarios", labels, self.columns, values, None, figure, ax, along, rows
        )

    def __repr__(self) -> str:
        return f"Plans for {len(self):,} scenarios; see .to_frame(name) for {', '.join(self.names)}"


@overload
def expected(design: Design, analysis: Analysis | None, **options: Any) -> Plan: ...
@overload
def expected(design: Mapping[Any, Design], analysis: Analysis | None, **options: Any) -> Plans: ...
@float64  # type: ignore[misc]
def expected(
    design: Design | Mapping[Any, Design],
    analysis: Analysis | None,
    *,
    monitoring: Monitoring | None = None,
    population_size: int | None = None,
) -> Plan | Plans:
    """Run an analysis on the design's population in place of simulated trials.

    Values are the true ones. Standard errors and power allow for dropout and the cut. Under `jax.enable_x64()`,
    `jax.grad` passes through a test's power, to a margin or a contrast's parameter that the analysis closes over.

    Args:
        design: The trial to plan: a design, a `design.grid(...)`, or a dict of designs by name.
        analysis: The same function of a `Trial` that `simulate` takes.
        monitoring: A rule that leaves places unfilled. The plan gains the result "monitoring", with `.power`,
            `.to_frame()` and `.looks()`. The analysis may then be None; its results are those of the unmonitored
            design.
        population_size: As for `simulate`.

    Returns:
        A `Plan` for a design. For scenarios, a mapping to each one's `Plan`, with `.to_frame(name)` and `.plot(name)`.

    >>> import jaxplat as jp
    >>> windows = [{"per_arm": 1000}]
    >>> design = jp.Design(outcome="binary", arms={"A": 0.5}, strata={"all": {"risk": 0.1}}, windows=windows)
    >>> rr = expected(design, jp.relative_risk)["result"]
    >>> rr.value.round(6), rr.std_error.round(6)
    (array([0.5]), array([0.083666]))
    """
    result: Plan | Plans
    if isinstance(design, Design):
        result = _plan(design.with_population_size(population_size), analysis, monitoring)
    else:
        scenarios = as_scenarios(design)
        plans = (_plan(each.with_population_size(population_size), analysis, monitoring) for each in scenarios.values())
        result = Plans(dict(zip(scenarios, plans, strict=True)), scenarios.varied)
    warn(*result.notes)
    return result


def _plan(design: Design, analysis: Analysis | None, rule: Monitoring | None) -> Plan:
    if rule is None:
        return _unmonitored(design, analysis)  # type: ignore[arg-type]
    looks = planned_monitoring(design, require_rule(rule))
    if analysis is None:
        events = expected_events(design.model, forecast(design.model, design.sampler))
        return Plan(design, {MONITORING: looks}, events, (*design.notes, *looks.notes))
    plan = _unmonitored(design, lambda trial: own_results(analysis, trial))
    return Plan(design, {**plan, MONITORING: looks}, plan.events, (*plan.notes, *looks.notes))


def _unmonitored(design: Design, analysis: Analysis) -> Plan:
    times, rough, rough_results = first_look(design, analysis)
    trial, observed = planned_tests(design, analysis, times)
    true = planned_analysis(design, analysis, times, censored=False)[1]
    groups, results = _fixed_groups(design, rough), {}
    for name, result in observed.items():
        # A test is as sound as the estimate that it rests on.
        seen, truth, coarse = (x[name].basis for x in (observed, true, rough_results))
        results[name] = result.planned(
            true[name], [] if seen is None or is_traced(seen.value) else _caveats(seen, truth, coarse, rough, groups)
        )
    texts = [*design.notes, *trial.notes, *(text for x in results.values() for text in getattr(x, "notes", ()))]
    return Plan(design, results, expected_events(design.model, trial), tuple(dict.fromkeys(texts)))


def _fixed_groups(design: Design, trial: Trial) -> np.ndarray:
    """For each atom, the group whose size the design fixes: its window, and its arm unless that is drawn."""
    window = trial.protocol.cells.window_of_cell[trial.cell]
    return (
        window
        if design.model.structure.randomized or design.model.structure.reassigns
        else window * (len(trial.arms) + 1) + trial.arm
    )


def _caveats(observed: Estimate, true: Estimate, rough: Estimate, trial: Trial, groups: np.ndarray) -> list[Note]:
    """Where the large-sample figures will not describe the trial."""

    estimates = np.concatenate([np.full(len(part.rows), not part.quantity.is_statistic) for part in observed.parts])
    bias = np.where((observed.std_error > 0) & estimates, np.abs(observed.value - true.value) / observed.std_error, 0.0)
    notes = note_where(
        bias > _NOTABLE_BIAS,
        f"Censoring biases the estimate, by up to {np.nanmax(bias, initial=0):.2g} standard errors, so intervals "
        "will cover too seldom",
        observed.rows,
    )
    if (
        rough.source is None
        or rough.variance_removed is not None
        or trial.mass.size * len(rough.rows) > 20_000_000
        or len(rough.influence) != len(groups)
    ):
        return notes
    # The covariance treats the sizes of the windows as random. Fixing them removes the variance between them.
    size = np.bincount(groups, trial.mass)
    totals = np.stack([segment_sum(column * trial.mass, groups, len(size)) for column in rough.influence.T], axis=1)
    between = (totals[size > 0] ** 2 / size[size > 0, None]).sum(axis=0) / size.sum() ** 2
    excess = np.where(estimates, rough.std_error / np.sqrt(rough.std_error**2 - between), 1.0)
    return notes + note_where(
        excess > _NOTABLE_EXCESS,
        "Risks differ so much between windows of fixed size that the standard error overstates the true spread, "
        f"by up to {np.nanmax(excess, initial=1) - 1:.0%}, and power is rough. Adjust for the window, or simulate",
        observed.rows,
    )
