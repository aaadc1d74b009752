"""Enrollment against the plan, for a committee."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import InputError, listing, whole
from ..design.design import Design, expected_sizes
from ..report.trial_plots import enrollment_plot
from ..trials.as_of import date_shown, known_on
from ..trials.clock import DAYS_IN, unit_named
from ..trials.trial import Trial
from .assumptions import window_dates
from .draft import Draft

_NO_UNIT = (
    "The design names no unit of time that a calendar has, so the report cannot say how many were planned by now."
)


def checked_plan(planned: Any, trial: Trial) -> Design | int | None:
    if not isinstance(planned, Design):
        return None if planned is None else whole("planned, if it is not a Design,", planned, 1, 10**9)
    if unplanned := [arm for arm in trial.arms if str(arm) not in planned.arms]:
        raise InputError(f"The design has no arm {listing(unplanned)}. Its arms are {listing(list(planned.arms))}.")
    return planned


def moment_shown(trial: Trial, day: float) -> str:
    """A calendar date, or such as "time 11.99"."""
    return date_shown(trial, day) if trial.protocol.calendar else f"time {date_shown(trial, round(float(day), 2))}"


def add_enrollment(draft: Draft, trial: Trial, cut_off: float, planned: Design | int | None, *, pooled: bool) -> None:
    entry = np.asarray(trial.entry)[np.asarray(trial.enrolled) > 0]
    enrolled = dict(zip(map(str, trial.arms), trial.enrollment().sum(axis="columns").iloc[1:], strict=True))
    arms = list(planned.arms if isinstance(planned, Design) else enrolled)
    counts = [trial.enrollment().iloc[0].sum(), *(enrolled.get(arm, 0) for arm in arms)]
    # Data on one outcome with no follow-up time hold only those in whom it is known, so they lag behind enrollment.
    waits = not trial.protocol.outcome.has_times and not trial.endpoints
    delay = float(np.median(np.asarray(known_on(trial))[np.asarray(trial.enrolled) > 0] - entry)) if waits else 0.0
    table, path = pd.DataFrame({"With a known outcome" if delay else "Enrolled": counts}), None
    if isinstance(planned, Design):
        sizes, dates = expected_sizes(planned).to_numpy(), _dates_of(planned, trial, entry.min())
        if dates is None:
            draft.record.notes.append(_NO_UNIT)
        else:
            table["Planned by now"] = sizes @ _passed(dates, cut_off - delay)
            path = np.unique(dates), np.array([sizes.sum(axis=0) @ _passed(dates, day) for day in np.unique(dates)])
        table["Planned in all"] = sizes.sum(axis=1)
    table = pd.concat([table, table.sum().to_frame().T], ignore_index=True).round().astype(int)
    table.insert(0, "Arm", [str(trial.control), *arms, "All"])
    total = planned.participants if isinstance(planned, Design) else planned
    first, last = (moment_shown(trial, day) for day in (entry.min(), entry.max()))
    text = f"The data hold {sum(counts):,} participants, who enrolled between {first} and {last}."
    text += (
        " No planned number was given."
        if total is None
        else f" That is {sum(counts) / total:.0%} of the {total:,} planned."
    )
    if delay:
        text += (
            " Those who still await their outcome are not counted. It takes a median of "
            f"{delay:.3g}{' days' * trial.protocol.calendar}, and any number planned by now allows for that."
        )
    draft.add("Enrollment", text, table.tail(1).reset_index(drop=True) if pooled else table)
    draw = functools.partial(enrollment_plot, trial, max(cut_off - delay, entry.max()), path)
    draft.add_figure("Enrollment", draw, f"Enrollment so far{', against the plan' * (path is not None)}.")
    if not pooled and len(trial.windows) > 1:
        draft.add_figure("Enrollment", trial.plot, "Each arm is compared with the controls of its own windows.")


def _dates_of(design: Design, trial: Trial, first_entry: float) -> np.ndarray | None:
    """Each window's start and end, on the trial's clock. On a calendar, the plan starts with the first participant."""
    dates = window_dates(design)
    if not trial.protocol.calendar:
        return dates
    unit = unit_named(design.time_unit)
    return None if unit is None else first_entry + (dates - dates.min()) * DAYS_IN[unit]


def _passed(dates: np.ndarray, day: float) -> np.ndarray:
    """The share of each window that lies before a day."""
    return np.clip((day - dates[:, 0]) / np.maximum(dates[:, 1] - dates[:, 0], 1e-12), 0, 1)
