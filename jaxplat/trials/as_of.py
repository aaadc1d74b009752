"""A trial's data as they stood on a date."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..base.errors import InputError
from ..compute.arrays import Array, Float, float64, is_traced, namespace
from .dates import as_days

if TYPE_CHECKING:
    from .trial import Trial

NEEDS_DATES = (
    "This trial has no enrollment dates, so there is no telling how its data stood earlier. Give entry= (--entry) or "
    "start= when reading it; for a design without follow-up, give it a delay."
)


@float64
def trial_as_of(trial: Trial, date: Any) -> Trial:
    day = date if is_traced(date) else day_of(trial, date)
    cut = cut_at(trial, day, known_on(trial))
    if is_traced(cut):
        return cut
    if not cut.mass.any():
        raise InputError(
            f"Nobody had {'been enrolled' if trial.protocol.outcome.has_times else 'a known outcome'} by {date}."
        )
    return dataclasses.replace(cut, counts=trial.counts).rows_where(np.asarray(cut.mass) > 0)


def known_on(trial: Trial) -> Float[Array, " row"]:
    """The date on which each row's follow-up ends, or its outcome becomes known."""
    if trial.entry is None:
        raise InputError(NEEDS_DATES)
    return trial.entry + (trial.time if trial.delay is None else trial.delay)


def cut_at(trial: Trial, day: Any, known: Float[Array, " row"]) -> Trial:
    """The same rows, with a count of 0 for anyone not yet in the data.

    A date worked out twice could differ in its last bit, so the caller passes the one from which it chose `day`.
    """
    assert trial.entry is not None
    xp, is_over = namespace(trial.time, trial.entry, day, known), known <= day
    present = trial.entry <= day if trial.protocol.outcome.has_times else is_over
    counts = (
        present.astype(float)
        if trial.counts is None
        else namespace(present, trial.counts).where(present, trial.counts, 0.0)
    )
    if not trial.protocol.outcome.has_times:
        return dataclasses.replace(trial, counts=counts)
    time = xp.where(is_over, trial.time, xp.clip(day - trial.entry, 0.0, trial.time))
    return dataclasses.replace(trial, time=time, event=xp.where(is_over, trial.event, 0).astype(np.int8), counts=counts)


def day_of(trial: Trial, date: Any) -> float:
    """A date on the clock of the trial's `entry`."""
    known_on(trial)
    days = as_days(pd.Series([date], name="date"), None).local
    if days.dated != trial.protocol.calendar or np.isnan(days.whole[0]):
        wanted = "a date such as '2021-03-25'" if trial.protocol.calendar else "a number"
        raise InputError(f"Give {wanted}, as this trial's enrollment is written, not {date!r:.60}.")
    return float(days.values[0])
