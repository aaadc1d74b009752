"""Step 3 of a simulated trial: what becomes of each participant, and how much of that is seen by a date."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import backend
from ..base.arrays import Array, namespace
from ..base.backend import take
from ..trials.outcomes import BINARY, TIME_TO_EVENT
from ..trials.trial import Trial
from .assign import Enrolled
from .draw import Chances
from .model import Numbers, Structure
from .steps import look_up
from .streams import Purpose

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_LONGEST = 1e12  # follow-up of someone who never has the event, when nobody is censored


class Fates(NamedTuple):
    """What would happen to each participant if the trial never ended. Times run from enrollment."""

    onset: Float[Array, " place"]
    code: Int[Array, " place"]  # of the first event
    lost: Any  # the time of dropout
    date: Float[Array, " place"]  # of the event; infinite if dropout comes first


def observe(
    structure: Structure, numbers: Numbers, enrolled: Enrolled, chances: Chances, onset: Array | None, *, censored: bool
) -> Trial:
    """The trial at its cut. Empty places have a count of 0. `onset` is from a user's `event_times`, if any."""
    return _OBSERVERS[structure.protocol.outcome](structure, numbers, enrolled, chances, onset, censored)


def _binary(structure: Structure, numbers: Numbers, enrolled: Enrolled, chances: Chances, *_: Any) -> Trial:
    risk = _ratio(numbers, enrolled) * look_up(numbers.baseline.levels[0], enrolled.stratum)
    event = chances.of(Purpose.EVENT) < risk
    return _as_trial(structure, enrolled, namespace(event).zeros(event.shape), event, enrolled.filled)


def _time_to_event(
    structure: Structure, numbers: Numbers, enrolled: Enrolled, chances: Chances, onset: Array | None, censored: bool
) -> Trial:
    fates = fates_of(structure, numbers, enrolled, chances, onset)
    cut = numbers.cut
    if structure.event_driven:
        # Computed twice, a date could differ in its last bit, and the event that triggers the cut would not count.
        fates = fates if namespace(fates) is np else jax.lax.optimization_barrier(fates)
        cut = _date_of_target(numbers, enrolled, fates)
    trial = as_of(structure, enrolled, fates, cut, censored=censored)
    # Otherwise the compiled code would work each event out again, from the random numbers, wherever it is read.
    return dataclasses.replace(trial, event=backend.stored(lambda: trial.event, numbers.always))


_OBSERVERS: dict[Any, Callable[..., Trial]] = {BINARY: _binary, TIME_TO_EVENT: _time_to_event}


def fates_of(structure: Structure, numbers: Numbers, enrolled: Enrolled, chances: Chances, onset: Any) -> Fates:
    """Every time is drawn exactly, by inversion."""
    xp, stratum = namespace(enrolled, chances.drawn), enrolled.stratum
    if onset is None:
        exposure = _exponential(chances.of(Purpose.EVENT))
        onset = backend.stored(lambda: _event_times(structure, numbers, enrolled, exposure), numbers.always)
    code = xp.ones(onset.shape, np.int8)
    if Purpose.COMPETING in chances.purposes:
        rate = look_up(numbers.competing_rate, stratum) * look_up(numbers.competing_ratio, enrolled.arm)
        rival = xp.where(rate > 0, _exponential(chances.of(Purpose.COMPETING)) / rate, np.inf)
        onset, code = xp.minimum(onset, rival), code + (rival < onset)

    lost = np.inf
    if structure.extent.uniform_dropout:
        lost = (1 - chances.of(Purpose.DROPOUT)) * look_up(numbers.dropout_end, stratum)
    if structure.extent.exponential_dropout:
        rate = look_up(numbers.dropout_rate, stratum)
        lost = xp.where(rate > 0, _exponential(chances.of(Purpose.DROPOUT)) / rate, lost)
    return Fates(onset, code, lost, xp.where(onset <= lost, enrolled.entry + onset, np.inf))


def as_of(structure: Structure, enrolled: Enrolled, fates: Fates, date: Any, *, censored: bool) -> Trial:
    """The data as they stand at a date. Events are compared on the calendar, so one on that very date counts."""
    xp = namespace(fates)
    seen = fates.date <= date if censored else fates.onset < _LONGEST
    follow_up = xp.clip(date - enrolled.entry, 0.0, fates.lost) if censored else _LONGEST
    time = xp.where(seen | xp.isnan(fates.onset), fates.onset, follow_up)
    return _as_trial(
        structure, enrolled, time, xp.where(seen, fates.code, 0), enrolled.filled & (enrolled.entry <= date)
    )


def _as_trial(structure: Structure, enrolled: Enrolled, time: Array, event: Array, present: Array) -> Trial:
    return Trial(
        time=time,
        event=event.astype(np.int8),
        arm=enrolled.arm,
        cell=structure.protocol.cells.code(enrolled.window, enrolled.stratum),
        protocol=structure.protocol,
        counts=present.astype(float) if structure.extent.empty_places else None,
        entry=enrolled.entry,
    )


def _exponential(chance: Array) -> Array:
    return -(np if namespace(chance) is np else backend.current()).log1p(-chance)  # A chance is never 1.


def _ratio(numbers: Numbers, enrolled: Enrolled) -> Array:
    def gathered() -> Array:
        return take(numbers.ratio.ravel(), enrolled.arm * np.int32(numbers.ratio.shape[1]) + enrolled.window)

    # Fused with the arithmetic that follows, a gather would keep all of that from being vectorized.
    return backend.stored(gathered, numbers.always)


def _event_times(structure: Structure, numbers: Numbers, enrolled: Enrolled, exposure: Array) -> Array:
    """The time at which each participant's cumulative hazard reaches their unit `exposure`."""
    xp, baseline, waning, stratum = namespace(exposure), numbers.baseline, numbers.waning, enrolled.stratum
    origin: Any = enrolled.entry if structure.calendar else 0.0
    reached = baseline.integral(stratum, origin) if structure.calendar else 0.0
    ratio = _ratio(numbers, enrolled)
    if structure.extent.waning_pieces == 1:
        target = reached + exposure / ratio
    else:
        target = xp.full(exposure.shape, np.inf)
        for end, level in zip(waning.ends, waning.levels, strict=True):
            rate = ratio * look_up(level, enrolled.arm)
            at_end = baseline.integral(stratum, origin + look_up(end, enrolled.arm))
            used = rate * (at_end - reached)
            target = xp.where((exposure >= 0) & (exposure < used), reached + exposure / rate, target)
            exposure, reached = exposure - used, at_end
    return xp.maximum(baseline.time_of(stratum, target) - origin, 0.0)


def _date_of_target(numbers: Numbers, enrolled: Enrolled, fates: Fates) -> Array:
    """The date of the target event, or the cut if that is sooner. With neither, when all is over."""
    xp = namespace(fates)
    dates = xp.where((fates.code == 1) & enrolled.filled, fates.date, np.inf)
    # Nonnegative floats sort as their bits do, and XLA sorts integers much faster.
    ordered = backend.current().sort(dates.view(np.int64)).view(np.float64) if xp is jnp else np.sort(dates)
    date = xp.minimum(ordered[numbers.target_events - 1], numbers.cut)
    last = xp.maximum(xp.where(xp.isinf(dates), 0.0, dates).max(), numbers.end.max())
    return xp.where(xp.isinf(date), last, date)
