"""A rule's operating characteristics without simulation, for rules that leave places unfilled.

An open arm's data then do not depend on the others' decisions. Each look falls on the date at which its count is
expected, and its z has the mean that the population gives then. The correlation of all the z, between looks and between
arms, comes from their influence functions on one sample of the design. The rule's step gives the boundaries at
those looks, and normal points are then run through them.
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
from ..compute.arrays import Array
from ..compute.normal.basics import correlation_of, normal_points
from ..compute.roots import host_root
from ..design.analysis import analyzed, with_rule
from ..design.design import Design
from ..design.model import Model
from ..design.population import SMALL_SAMPLE, expected_cut, forecast, large_sample, population_on
from ..design.rule_notes import rule_notes
from ..inference.hypothesis import QUADRATURE_ERROR
from ..measures import uses
from ..monitoring.ahead import foreseen
from ..monitoring.doubts import excess_size, kept_column_notes, size_notes
from ..monitoring.evidence import counts_toward, in_comparison, influence_of
from ..monitoring.look import Decision
from ..monitoring.record import MONITORING
from ..monitoring.rule import Monitoring
from ..monitoring.step import Stopping, by_boundaries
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
    efficacy: Array
    futility: Array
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
        said = by_boundaries(z, self.efficacy, self.futility, np.arange(count) == count - 1)
        stopping, decision, when = Stopping.of(self.rule), np.zeros(z.shape[:2], np.int32), np.zeros(z.shape[:2], int)
        for date in np.unique(self.dates[~np.isnan(self.dates)]):
            here, is_open = self.dates == date, decision == Decision.CONTINUE
            looking, look = here.any(axis=1), here.argmax(axis=1)
            decision = np.asarray(stopping.settled(decision, looking, said[:, np.arange(arms), look]))
            when = np.where(is_open, np.where(looking, look + count * np.arange(arms), here.argmax()), when)
        return decision, when

    def _display(self) -> tuple[str, pd.DataFrame]:
        return "The rule's operating characteristics, in large samples", self.to_frame()


def require_plannable(rule: Monitoring) -> None:
    if rule.decide is not None:
        raise InputError(
            "No formula follows a rule with decide=, which may read anything in the data. Use jp.simulate."
        )
    if rule.reassigns:
        raise InputError(
            "With shared places, a queue or an allocation rule, each arm's data depend on the others' "
            "decisions, which no "
            "formula follows. Use jp.simulate."
        )


def planned_monitoring(design: Design, rule: Monitoring) -> PlannedMonitoring:
    require_plannable(rule)
    design = design.with_dates()
    arms, count = len(design.model.protocol.arms), len(rule.targets)
    limits.check(arms * count, _MOST_STATISTICS, "looks at all the arms", "Use jp.simulate.")
    rule.require_no_calendar()
    model, analysis = design.model, with_rule(None, rule)
    with uses.recording() as used:
        times, rough, _ = first_look(design, analysis)
    samples = min(SMALL_SAMPLE, model.population_size), model.population_size if design.sampler else 0
    sample, whole = (large_sample(model, design.sampler, size) for size in samples)

    def on(date: float) -> Trial:
        return population_on(model, date) if whole is None else cut_at(whole, date, known_on(whole))

    dates, information = _dates_and_counts(design, rule, on)
    means, spread = np.full(dates.shape, np.nan), np.ones(dates.shape)
    assert sample is not None
    influence, notes = (
        np.zeros((arms, count, len(sample.time))),
        [*rule_notes(design, rule), *kept_column_notes(rough, used.columns)],
    )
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
    stopping = Stopping.of(rule)
    state = foreseen(stopping, stopping.init(arms), dates, information, ~np.isnan(means), estimated)
    notes += size_notes(rule, model.protocol.arms, list(map(excess_size, state.efficacy, information, estimated)))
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
        rule,
        rows,
        dates,
        means,
        spread,
        state.efficacy,
        state.futility,
        correlation,
        counts,
        tuple(dict.fromkeys(notes)),
    )


def _dates_and_counts(design: Design, rule: Monitoring, on: Callable[[float], Trial]) -> tuple[np.ndarray, np.ndarray]:
    """For each arm and planned look. One that the data do not reach has a NaN date, or is the last and comes early."""
    model, numbers = design.model, design.model.numbers
    end = expected_cut(model) if design.sampler is None else float(known_on(forecast(model, design.sampler)).max())
    ends = np.full(len(model.protocol.arms), end)
    if not model.protocol.outcome.has_times:
        is_open = numbers.sizes[1:] > 0 if rule.counts_by_arm else True
        ends = np.minimum(ends, np.where(is_open, numbers.end, 0.0).max(axis=-1) + numbers.delay)

    @functools.cache
    def counts(date: float) -> np.ndarray:
        if date <= numbers.start.min() + numbers.delay:
            return np.zeros(len(ends))
        trial = on(date)
        members = in_comparison(trial) if rule.per == "arm" or rule.dates is not None else np.ones((len(ends), 1))
        return np.asarray(members * (trial.mass * counts_toward(rule.counted, trial))).sum(axis=1)

    dates = np.full((len(ends), len(rule.targets)), np.nan)
    for (a, k), _ in np.ndenumerate(dates):
        target = rule.targets[k]
        if rule.dates is not None and target < ends[a]:
            dates[a, k] = target
        elif rule.dates is None and target < counts(ends[a])[a] * (1 - 1e-9):
            dates[a, k] = host_root(lambda date, a=a, target=target: counts(date)[a] - target, 0.0, ends[a], rtol=1e-6)
    is_reached = ~np.isnan(dates) & (rule.dates is None)
    dates[:, -1] = np.where(np.isnan(dates[:, -1]), ends, dates[:, -1])
    found = np.where(is_reached, rule.targets, 0.0)
    for a, k in np.argwhere(~np.isnan(dates) & ~is_reached):
        found[a, k] = counts(dates[a, k].item())[a]
    return dates, found
