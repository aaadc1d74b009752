"""What a committee can expect next: the information to come, conditional power, and the dates of the later looks."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base.errors import InputError, capitalized, muted
from ..design.design import Design, expected_sizes
from ..monitoring.forecast import forecast
from ..monitoring.look import Decision
from ..monitoring.prose import COUNTS_IN_WORDS
from ..monitoring.report import MonitoringReport
from ..monitoring.rule import Monitoring
from ..monitoring.schedule import Schedule
from ..report.monitoring_plots import conditional_power
from ..report.trial_words import in_trial_words
from ..trials.groups import in_comparison
from ..trials.outcomes import TIME_TO_EVENT
from ..trials.trial import Trial
from .draft import Draft

CONDITIONAL_POWER = "Conditional power"
_EFFECTS = {"trend": "If the trend holds", "null": "If the null holds", "predictive": "Predictive"}
_WHOLE_TRIAL = "The whole trial"
_NO_MORE = (
    "The forecast assumes that nobody more enrolls, since no planned number was given for those whom it counts. "
    "Enrollment seems to go on, so its dates are too late. Give the design as planned= (--planned)."
)


class Counter(NamedTuple):
    """A count by which looks are timed."""

    name: str
    arm: int | None  # whose comparison it is of; None for the whole trial's
    track: int
    so_far: float
    targets: np.ndarray  # those planned on its endpoint
    is_running: bool


def counters(report: MonitoringReport, schedule: Schedule, *, pooled: bool) -> Iterator[Counter]:
    """With `pooled`, only a count that is the same whoever had which arm."""
    rule, arms = report.rule, list(report.looks)
    is_shared = not rule.counts_by_arm or (len(arms) == 1 and pooled)
    if rule.dates is not None or (pooled and (not is_shared or rule.counted == "control_events")):
        return
    running = [not looks or looks[-1].decision == Decision.CONTINUE for looks in report.looks.values()]
    for endpoint in dict.fromkeys(rule.endpoints):
        own = [k for k, name in enumerate(rule.endpoints) if name == endpoint]
        track, suffix = rule.track_of_look[own[-1]], f", {endpoint}" * (len(set(rule.endpoints)) > 1)
        counts = schedule.counts(schedule.reach, track)
        if is_shared:
            yield Counter(_WHOLE_TRIAL + suffix, None, track, counts[0], rule.targets[own], pooled or any(running))
        else:
            for a, arm in enumerate(arms):
                yield Counter(f"{arm}{suffix}", a, track, counts[a], rule.targets[own], running[a])


def add_information(draft: Draft, rule: Monitoring, counts: list[Counter], *, pooled: bool) -> None:
    if not counts:
        why = "The looks are timed by date." if rule.dates is not None else ""
        draft.add(
            "Information", why or "The looks are timed by counts within arms, which only the closed report gives."
        )
        return
    counted = capitalized(COUNTS_IN_WORDS[rule.counted])
    ahead = [x.targets[x.targets > x.so_far] if x.is_running else x.targets[:0] for x in counts]
    table = {
        "Counted in" if pooled or not rule.counts_by_arm else "Comparison": [x.name for x in counts],
        f"{counted} so far": [round(x.so_far) for x in counts],
        "Planned in all": [round(x.targets[-1]) for x in counts],
        "Information": [f"{x.so_far / x.targets[-1]:.0%}" for x in counts],
        "Next look at": [f"{later[0]:.0f}" if len(later) else "none" for later in ahead],
    }
    draft.add("Information", pd.DataFrame(table))


def add_conditional_power(draft: Draft, report: MonitoringReport) -> None:
    if report.rule.is_bayesian:
        return
    if report.rule.dates is not None or report.rule.is_mixed:
        why = "are timed by date" if report.rule.dates is not None else "differ in their endpoints or estimands"
        draft.add(CONDITIONAL_POWER, f"There is none, since the looks {why}.")
        return
    with muted():
        frames = {name: report.conditional_power(effect) for effect, name in _EFFECTS.items()}
    first = next(iter(frames.values()))
    if not len(first):
        draft.add(CONDITIONAL_POWER, "No arm is at an interim look, so none has conditional power.")
        return
    draft.record.notes += first.attrs["notes"]
    powers = {name: [f"{x:.3f}" if x == x else "none" for x in frame.power] for name, frame in frames.items()}
    text = (
        "The chance of success at a later look, given the latest one, if no arm stops for futility. The predictive "
        "power averages over the effects that the data allow."
    )
    draft.add(CONDITIONAL_POWER, text, pd.DataFrame({"Arm": first.arm, "After look": first.look, **powers}))
    if first.power.notna().any():
        draft.add_figure(
            CONDITIONAL_POWER, functools.partial(conditional_power, report), "Conditional power at each true effect."
        )


def add_forecast(
    draft: Draft, trial: Trial, rule: Monitoring, counts: list[Counter], planned: Design | int | None, lag: float
) -> None:
    tables = []
    for counter in counts if rule.counted.endswith("events") else ():
        endpoint, ahead = rule.tracks[counter.track].endpoint, counter.targets[counter.targets > counter.so_far]
        own = trial if endpoint is None else trial[endpoint]
        if not counter.is_running or not len(ahead) or own.protocol.outcome != TIME_TO_EVENT:
            continue
        members = np.asarray(own.mass > 0) & (True if counter.arm is None else in_comparison(own)[counter.arm])
        members &= (own.arm == 0) | (rule.counted != "control_events")
        if not members.any():
            draft.record.notes.append(f"There is no forecast for {counter.name}, since nobody has enrolled in it.")
            continue
        counted, total = own.rows_where(members), _planned_among(planned, trial, rule, counter)
        try:
            with muted():
                found = forecast(counted, ahead.astype(int), total and max(total, counted.participants), lag=lag)
        except InputError as error:
            draft.record.notes.append(f"There is no forecast for {counter.name}. {in_trial_words(str(error))}")
            continue
        entry = np.asarray(counted.entry)
        is_enrolling = found.data_end - entry.max() < 0.1 * (found.data_end - entry.min())
        draft.record.notes += [_NO_MORE] * bool(total is None and is_enrolling)
        draft.record.notes += [f"{counter.name}: {note}" for note in found.notes if note not in counted.notes]
        draft.record.facts["Seed of the forecast"] = 1
        draft.record.methods += found._methods()
        tables.append((counter, found))
    if not tables:
        return

    def date(value: object) -> str:
        return "never" if value == np.inf else value if isinstance(value, str) else f"{value:.4g}"

    rows = [
        (counter.name, row.events, date(row.date), f"{date(row.lower)} to {date(row.upper)}", f"{row.probability:.2f}")
        for counter, found in tables
        for row in found.to_frame().itertuples()
    ]
    names = [
        "Counted in",
        capitalized(COUNTS_IN_WORDS[rule.counted]),
        "Median date",
        "90% limits",
        "Chance of reaching it",
    ]
    draft.add("Forecast", "When the later looks are expected.", pd.DataFrame(rows, columns=names))
    if len(tables) == 1 and rule.counted == "events" and (tables[0][0].arm is None or len(trial.arms) == 1):
        draft.add_figure("Forecast", tables[0][1].plot, "The events so far, and those to come.")


def _planned_among(planned: Design | int | None, trial: Trial, rule: Monitoring, counter: Counter) -> int | None:
    """How many of those whom a counter counts will enroll in all, if that is known."""
    is_everyone = rule.counted == "events" and (counter.arm is None or len(trial.arms) == 1)
    if not isinstance(planned, Design):
        return planned if is_everyone else None
    sizes = expected_sizes(planned).to_numpy()
    own = (
        sizes[1:].sum(axis=0)
        if counter.arm is None
        else sizes[1 + list(planned.arms).index(str(trial.arms[counter.arm]))]
    )
    return int(sizes[0] @ (own > 0) + own.sum() * (rule.counted == "events"))
