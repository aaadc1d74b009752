"""A rule's operating characteristics without simulation, for rules that leave places unfilled.

An open arm's data then do not depend on the others' decisions. Each look falls on the date at which its count is
expected, and its z has the mean that the population gives then. The correlation of all the z, between looks and between
arms, comes from their influence functions on one sample of the design. The rule is then run on normal points.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..base import limits
from ..base.errors import InputError
from ..base.labels import Rows
from ..compute.arrays import Array, Float
from ..compute.normal.across_looks import next_boundary
from ..compute.normal.basics import correlation_of, normal_points
from ..compute.roots import host_root
from ..design.analysis import analyzed, with_rule
from ..design.design import Design
from ..design.model import Model
from ..design.population import SMALL_SAMPLE, expected_cut, forecast, large_sample, population_on
from ..inference.hypothesis import QUADRATURE_ERROR
from ..monitoring.boundaries import cumulative_alpha
from ..monitoring.look import (
    Decision,
    canonical,
    counts_toward,
    decided,
    in_comparison,
    influence_of,
    size_notes,
    size_of,
)
from ..monitoring.record import MONITORING
from ..monitoring.rule import Monitoring
from ..results import kinks
from ..results.display import Displayed
from ..trials.as_of import cut_at, known_on
from ..trials.trial import Trial
from .moving import with_moving_errors
from .populations import first_look, planned_tests

_POINTS = 16  # 2**16 of them
_MOST_STATISTICS = 300


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PlannedMonitoring(Displayed):
    """What `expected` gives for a rule.

    Arrays have an entry for each arm and look; a look that is never held has NaN.
    """

    rule: Monitoring
    rows: Rows
    dates: np.ndarray
    means: np.ndarray
    spread: np.ndarray
    efficacy: np.ndarray
    correlation: Array  # flat by arm and look
    counts: dict[str, np.ndarray]  # an arm's participants and events by the date of every look, of any arm
    notes: tuple[str, ...] = ()

    @property
    def power(self) -> np.ndarray:
        """Each arm's chance of success."""
        return self.power_at()

    @property
    def in_null(self) -> np.ndarray:
        return self.means[:, -1] < QUADRATURE_ERROR

    def power_at(self, scale: float = 1.0) -> np.ndarray:
        """With the design and the rule's counts both `scale` times as large."""
        return np.where(
            np.isnan(self.means).all(axis=1), np.nan, (self._run(scale)[0] == Decision.EFFICACY).mean(axis=0)
        )

    def to_frame(self) -> pd.DataFrame:
        """`arm`, `efficacy_rate`, `futility_rate`, and the expected `participants`, `events` and `duration`."""
        decision, when = self._run(1.0)
        arms = np.arange(len(self.rows))
        figures = {name: counts[arms, when].mean(axis=0) for name, counts in self.counts.items()}
        rates = {"efficacy_rate": self.power, "futility_rate": (decision == Decision.FUTILITY).mean(axis=0)}
        return self.rows.to_frame().assign(**rates, **figures, duration=self.dates.ravel()[when].mean(axis=0))

    def looks(self) -> pd.DataFrame:
        """`arm`, `look`, `efficacy_rate`, `futility_rate` and `date`."""
        decision, when = self._run(1.0)
        arms, count = self.dates.shape
        at = when[..., None] == np.arange(self.dates.size).reshape(arms, count)
        rates = {
            f"{kind.name.lower()}_rate": (at & (decision == kind)[..., None]).mean(axis=0).ravel()
            for kind in (Decision.EFFICACY, Decision.FUTILITY)
        }
        rows = Rows(("arm", "look"), tuple((arm, k + 1) for (arm,) in self.rows.labels for k in range(count)))
        return rows.to_frame().assign(**rates, date=self.dates.ravel())

    @functools.cached_property
    def _noise(self) -> np.ndarray:
        """Principal directions first, since the first dimensions of Sobol points are the best spread."""
        values, vectors = np.linalg.eigh(self.correlation)
        return normal_points.__wrapped__(_POINTS, len(values)) @ (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1].T

    def _run(self, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """For each point and arm, the decision, and the look (flat by arm and look) on whose date it came."""
        arms, count = self.dates.shape
        z = self.means * scale**0.5 + self.spread * self._noise.reshape(-1, arms, count)
        decisions = decided(z, self.efficacy, self.rule.boundaries.futility, np.arange(count) == count - 1)
        look = np.asarray(decisions > 0).argmax(axis=2)
        decision, when = np.take_along_axis(decisions, look[..., None], axis=2)[..., 0], look + count * np.arange(arms)
        if self.rule.stop == "trial":
            dates = self.dates.ravel()[when]
            successes = np.where(decision == Decision.EFFICACY, dates, np.inf)
            late = dates > successes.min(axis=1, keepdims=True)
            first = np.take_along_axis(when, successes.argmin(axis=1)[:, None], axis=1)
            decision, when = np.where(late, Decision.TRIAL_STOPPED, decision), np.where(late, first, when)
        return decision, when

    def _display(self) -> tuple[str, pd.DataFrame]:
        return "The rule's operating characteristics, in large samples", self.to_frame()


def planned_monitoring(design: Design, rule: Monitoring) -> PlannedMonitoring:
    if rule.reassigns:
        raise InputError(
            "With shared places, a queue or an allocation rule, each arm's data depend on the others' "
            "decisions, which no "
            "formula follows. Use jp.simulate."
        )
    design = design.with_dates()
    arms, count = len(design.model.protocol.arms), len(rule.targets)
    limits.check(arms * count, _MOST_STATISTICS, "looks at all the arms", "Use jp.simulate.")
    rule.require_no_calendar()
    model, analysis = design.model, with_rule(None, rule)
    times = first_look(design, analysis)[0]
    samples = min(SMALL_SAMPLE, model.population_size), model.population_size if design.sampler else 0
    sample, whole = (large_sample(model, design.sampler, size) for size in samples)

    def on(date: float) -> Trial:
        return population_on(model, date) if whole is None else cut_at(whole, date, known_on(whole))

    dates = _dates_of_looks(design, rule, on)
    means, spread, information = np.full(dates.shape, np.nan), np.ones(dates.shape), np.zeros(dates.shape)
    assert sample is not None
    influence, notes = np.zeros((arms, count, len(sample.time))), []
    counts = {name: np.zeros((arms, dates.size)) for name in ("participants", "events")}
    for date in np.unique(dates[~np.isnan(dates)]):
        here, now, small = dates == date, on(date), cut_at(sample, date, known_on(sample))
        arm = np.nonzero(here)[0]
        if whole is None:
            structure = dataclasses.replace(model.structure, event_driven=False)
            test = planned_tests(
                design, analysis, times, Model(model.spec, structure, model.numbers._replace(cut=date))
            )[1][MONITORING]
        else:
            test = with_moving_errors(analyzed(now, analysis, 0), small, analysis, 0)[MONITORING]
        means[here], spread[here] = test.statistic[arm], test.law(test.correlation)[0][arm]
        with kinks.deferred():
            influence[here] = influence_of(analyzed(small, analysis, 0)[MONITORING], small)[arm]
        members = in_comparison(now) * now.mass
        information[here] = (members @ counts_toward(rule.counted, now))[arm]
        enrolled = np.clip((date - model.numbers.start) / (model.numbers.end - model.numbers.start), 0, 1)
        counts["participants"][:, here.ravel()] = (model.people[1:].sum(axis=2) @ enrolled)[:, None]
        counts["events"][:, here.ravel()] = (members @ (now.event == 1))[:, None]
        notes += [
            f"At the look on date {date:.4g}: {note.text}"
            for note in test.all_remarks()
            if note.rows is None or note.rows & set(arm)
        ]

    flat = influence.reshape(dates.size, -1)
    correlation = correlation_of(flat @ flat.T)
    estimated = correlation.reshape(arms, count, arms, count)[np.arange(arms), :, np.arange(arms)]
    assumed = canonical(information if rule.dates is not None else np.tile(rule.boundaries.fractions, (arms, 1)))
    efficacy = np.where(np.isnan(means), np.inf, rule.boundaries.efficacy)
    if rule.spends and (rule.correlation == "estimated" or rule.dates is not None):
        spent = cumulative_alpha(rule.boundaries.fractions, rule.alpha, rule.efficacy, ends=True)
        efficacy = np.full(dates.shape, np.inf)
        for a, k in np.argwhere(~np.isnan(means)):
            efficacy[a, k] = next_boundary(
                (estimated if rule.correlation == "estimated" else assumed)[a], efficacy[a], k, spent[k]
            )
    if rule.correlation == "canonical":
        sizes = [(size_of(*each[:2]), size_of(*each[::2])) for each in zip(efficacy, assumed, estimated, strict=True)]
        notes += [note.text for note in size_notes(model.protocol.arms, sizes, rule.alpha)]
    if (
        rule.per == "trial"
        and rule.dates is None
        and arms > 1
        and count > 1
        and (rule.stop == "arm" or rule.futility is not None)
    ):
        notes.append(
            "The counts are over all arms, so closing one delays the later looks. The plan ignores that; "
            "confirm it with jp.simulate."
        )
    rows = Rows(("arm",), tuple(zip(model.protocol.arms)))
    return PlannedMonitoring(
        rule, rows, dates, means, spread, efficacy, correlation, counts, tuple(dict.fromkeys(notes))
    )


def _dates_of_looks(design: Design, rule: Monitoring, on: Callable[[float], Trial]) -> Float[np.ndarray, "arm look"]:
    model, numbers = design.model, design.model.numbers
    end = expected_cut(model) if design.sampler is None else float(known_on(forecast(model, design.sampler)).max())
    ends = np.full(len(model.protocol.arms), end)
    if not model.protocol.outcome.has_times:
        is_open = numbers.sizes[1:] > 0 if rule.per == "arm" and rule.dates is None else True
        ends = np.minimum(ends, np.where(is_open, numbers.end, 0.0).max(axis=-1) + numbers.delay)

    @functools.cache
    def counts(date: float) -> np.ndarray:
        if date <= numbers.start.min() + numbers.delay:
            return np.zeros(len(ends))
        trial = on(date)
        members = in_comparison(trial) if rule.per == "arm" else np.ones((len(ends), 1))
        return np.asarray(members * (trial.mass * counts_toward(rule.counted, trial))).sum(axis=1)

    dates = np.full((len(ends), len(rule.targets)), np.nan)
    for (a, k), _ in np.ndenumerate(dates):
        target = rule.targets[k]
        if rule.dates is not None and target < ends[a]:
            dates[a, k] = target
        elif rule.dates is None and target < counts(ends[a])[a] * (1 - 1e-9):
            dates[a, k] = host_root(lambda date, a=a, target=target: counts(date)[a] - target, 0.0, ends[a], rtol=1e-6)
    dates[:, -1] = np.where(np.isnan(dates[:, -1]), ends, dates[:, -1])
    return dates
