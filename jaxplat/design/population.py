"""A design's population, as a trial whose rows are quadrature atoms and whose counts are expected ones.

The events of each short interval of time sit at its midpoint, with their exact probability. So a
risk is exact at every knot, and any estimand evaluated here gives its true value; differentiated
here, it gives the asymptotic covariance.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ..compute.roots import host_root
from ..trials.measurements import values_of
from ..trials.outcomes import BINARY, CONTINUOUS, ORDINAL, TIME_TO_EVENT
from ..trials.trial import Trial
from .generated import Sampler
from .model import POPULATION_SIZE, Model, Numbers
from .observe import chance_at_most
from .sampling import sample

SMALL_SAMPLE = 100_000
_SAMPLE_SEED = 2**62 + 1
_ENTRY_BINS = 48
_MOST_ATOMS = 400_000
_COARSEST_STEPS = 10  # A population this coarse is only for a first look, and need not follow the hazard.
_STEEP = 0.1  # With this much hazard in a step, its midpoint misplaces the mean event time by 0.08%.
_FINE = 0.04
_NORMAL_REACH, _POINTS_PER_SD = 7, 12


def population(model: Model, sampler: Sampler | None, times: tuple[float, ...], censored: bool, steps: int) -> Trial:
    """With about `steps` intervals up to the last of `times`, or else up to the cut."""
    if sampler is None:
        trial = _by_quadrature(model, times, censored, steps)
    else:
        participants = model.population_size if steps > _COARSEST_STEPS else min(SMALL_SAMPLE, model.population_size)
        trial = _by_sampling(model, sampler, participants, censored)
        trial = dataclasses.replace(trial, remarks=(sampled_note(model.population_size),))
    return dataclasses.replace(trial, protocol=dataclasses.replace(trial.protocol, uncensored=not censored))


def sampled_note(size: int) -> str:
    about = "two million" if size == POPULATION_SIZE else f"{size:,}"
    return (
        f"The design has its own function for its data, so its population is one sample of about {about} participants. "
        "True values carry that sample's error."
    )


def forecast(model: Model, sampler: Sampler | None) -> Trial:
    """A rough censored population, which is enough to set room aside for the design's trials."""
    return _by_quadrature(model, (), True, 200) if sampler is None else _by_sampling(model, sampler, SMALL_SAMPLE, True)


def large_sample(model: Model, sampler: Sampler | None, participants: int) -> Trial | None:
    """A censored population whose rows have their own dates; None for a size of 0."""
    return _by_sampling(model, sampler, participants, True) if participants else None


def most_atoms(model: Model, steps: int, *, censored: bool) -> int:
    """About the most atoms that an arm has in one cell of a population, through the last of its times."""
    if not model.protocol.outcome.has_times:
        return 2 * _NORMAL_REACH * 2 * _POINTS_PER_SD + 2 if model.protocol.outcome == CONTINUOUS else 0
    return round(1.7 * _affordable(model, steps) + 10) * (1 + censored + bool(model.protocol.schema.causes))


def knots(model: Model, times: tuple[float, ...], steps: int) -> np.ndarray:
    """Round numbers, so that a round time inside an estimand is a knot even if it is not among `times`."""
    numbers, steps = model.numbers, _affordable(model, steps)
    longest = max([expected_cut(model) - float(numbers.start.min()), *times])
    parts = [
        _round_grid(max(times, default=0) or longest, steps),
        _round_grid(longest, min(steps, 60)),
        np.array(times),
    ]
    parts += [longest * 1.25 ** np.arange(min(steps, 80)), numbers.waning.changes, numbers.baseline.changes]
    if steps > _COARSEST_STEPS:
        parts += _following_the_hazard(model, parts[0][1], max(times, default=0) or longest, steps)
    every = np.unique(np.concatenate(parts))
    every = every[every < 1e200]
    # Two knots a rounding error apart would leave no room for a midpoint.
    return every[np.append(True, np.diff(every) > 1e-9 * every[1:])]


def _following_the_hazard(model: Model, step: float, end: float, steps: int) -> list[np.ndarray]:
    """More knots after each change of the hazard, if a `step` is long beside the time that events then take.

    They start close together and spread out, which suits every rate up to the highest.
    """
    numbers = model.numbers
    rate = numbers.ratio.max() * numbers.waning.levels.max() * numbers.baseline.levels.max()
    rate += numbers.competing_ratio.max() * numbers.competing_rate.max() + numbers.dropout_rate.max()
    if rate * step <= _STEEP:
        return []
    changes = [0.0, *numbers.waning.changes, *([] if model.structure.calendar else numbers.baseline.changes)]
    starts = [change for change in np.unique(changes) if change < end]
    fine = min(_FINE, 20 / steps)
    reach, most = max(step / fine, 1 / rate), max(4 * steps // len(starts), 30)
    spreading = np.geomspace(1 / rate, reach, min(math.ceil(math.log(reach * rate) / fine) + 1, most))
    return [start + np.append(np.arange(0, 1, fine) / rate, spreading) for start in starts]


def expected_events(model: Model, trial: Trial) -> float:
    """By the cut. `trial` is a censored population, whose own count serves unless its late steps are long."""
    numbers, own_count = model.numbers, float(trial.mass[trial.event == 1].sum())
    if not model.protocol.outcome.has_times or not trial.on_grid:
        return own_count
    longest = expected_cut(model) - float(numbers.start.min())
    if not _following_the_hazard(model, longest / 120, longest, _COARSEST_STEPS):
        return own_count
    return _events_by(model, expected_cut(model))


def population_on(model: Model, date: float, steps: int = 60) -> Trial:
    """The censored population as it stands on a date, on an even grid. It is enough for counting."""
    moved = dataclasses.replace(model, numbers=model.numbers._replace(cut=np.float64(date)))
    if not model.protocol.outcome.has_times:
        return _without_follow_up(moved, True)
    longest = date - float(model.numbers.start.min())
    parts = [np.linspace(0, longest, steps + 1), *_following_the_hazard(model, longest / steps, longest, steps)]
    parts += [model.numbers.waning.changes, model.numbers.baseline.changes, date - np.asarray(model.numbers.end)]
    return _atoms(moved, np.unique(np.clip(np.concatenate(parts), 0, longest)), date, censored=True)


def unreachable_target(model: Model, sampler: Sampler | None) -> float | None:
    """The most events that can be expected, if a design with no latest cut aims at more."""
    if not model.structure.event_driven or np.isfinite(model.numbers.cut):
        return None
    if sampler is None:
        events = _events_by(model, expected_cut(model))
    else:
        trial = forecast(model, sampler)
        events = float(trial.mass[trial.event == 1].sum())
    return events if events < (0.999 if sampler is None else 0.98) * model.numbers.target_events else None


@functools.lru_cache(maxsize=64)
def _events_by(model: Model, cut: float) -> float:
    numbers, steps = model.numbers, _affordable(model, 2000)
    parts = [np.linspace(0, cut, steps + 1), np.linspace(0, min(cut, numbers.dropout_end.min()), steps + 1)]
    parts += [numbers.waning.changes, numbers.baseline.changes, *_following_the_hazard(model, cut / steps, cut, steps)]
    every = np.unique(np.minimum(np.concatenate(parts), cut))
    trial = _atoms(model, every, cut, censored=True)
    return float(trial.mass[trial.event == 1].sum())


def _affordable(model: Model, steps: int) -> int:
    return min(steps, max(30, _MOST_ATOMS // int((model.sizes > 0).sum() * len(model.protocol.cells.strata))))


def _by_sampling(model: Model, sampler: Sampler | None, participants: int, censored: bool) -> Trial:
    copies = math.ceil(participants / model.sizes.sum())
    trial = sample(model, sampler, _SAMPLE_SEED, np.arange(copies), censored=censored)
    protocol = dataclasses.replace(model.protocol, population=True)
    return dataclasses.replace(trial, counts=np.full(len(trial.time), 1 / copies), protocol=protocol)


def _round_grid(end: float, steps: int) -> np.ndarray:
    unit = 10 ** math.floor(math.log10(end / steps))
    step = min((m * unit for m in (1, 2, 5, 10)), key=lambda s: abs(math.log(s * steps / end)))
    return np.arange(math.ceil(end / step) + 1) * step


@functools.lru_cache(maxsize=64)
def expected_cut(model: Model) -> float:
    """The cut, or the date at which the expected number of events reaches the target."""
    numbers = model.numbers
    if not model.structure.event_driven:
        return float(numbers.cut)

    def surplus(cut: float) -> float:
        trial = _atoms(model, np.linspace(0, cut, 301), cut, censored=True)
        return trial.mass[trial.event == 1].sum() - numbers.target_events

    early, late = numbers.start.min() + 1e-9 * numbers.end.max(), min(float(numbers.end.max()), numbers.cut)
    while surplus(late) < 0:
        if late >= min(numbers.cut, 1000 * numbers.end.max()):
            return late
        early, late = late, min(2 * late, numbers.cut)
    return host_root(surplus, early, late, rtol=1e-7)


@functools.lru_cache(maxsize=12)
def _by_quadrature(model: Model, times: tuple[float, ...], censored: bool, steps: int) -> Trial:
    if not model.protocol.outcome.has_times:
        return _without_follow_up(model, censored)
    return _atoms(model, knots(model, times, steps), expected_cut(model), censored)


def _without_follow_up(model: Model, censored: bool) -> Trial:
    numbers, outcome, parts = model.numbers, model.protocol.outcome, []
    known = np.clip((numbers.cut - numbers.delay - numbers.start) / (numbers.end - numbers.start), 0, 1)
    for arm, window, stratum in np.argwhere(model.people > 0):
        effect, level = numbers.ratio[arm, window], numbers.baseline.levels[0, stratum]
        if outcome == BINARY:
            values, shares = np.arange(2), np.array([1 - effect * level, effect * level])
        elif outcome == ORDINAL:
            values = np.array(values_of(model.protocol.levels))
            shares = np.diff(chance_at_most(numbers.at_most[:, stratum], effect), prepend=0.0, append=1.0)
        else:
            values, shares = _normal(float(level + effect), float(numbers.spread[stratum]))
        mass = model.people[arm, window, stratum] * shares * (known[window] if censored else 1.0)
        parts.append((*np.broadcast_arrays(values, arm, window, stratum), mass))
    values, arm, window, stratum, mass = map(np.concatenate, zip(*parts, strict=True))
    trial = _as_trial(model, np.zeros(len(arm)), values * outcome.has_events, arm, window, stratum, mass)
    return trial if outcome.has_events else dataclasses.replace(trial, kept={"outcome": values[mass > 0]})


def _normal(mean: float, sd: float) -> tuple[np.ndarray, np.ndarray]:
    """Weights by the density give a normal's moments to rounding. Cells with like spreads share their points."""
    step = 2.0 ** math.floor(math.log2(sd / _POINTS_PER_SD))
    values = step * np.arange(
        math.ceil((mean - _NORMAL_REACH * sd) / step), math.floor((mean + _NORMAL_REACH * sd) / step) + 1
    )
    density = np.exp(-(((values - mean) / sd) ** 2) / 2)
    return values, density / density.sum()


def _cumulative_hazard(numbers: Numbers, arm: int, window: int, stratum: Any, origin: Any, time: Any) -> np.ndarray:
    """Of the event of interest, from enrollment to `time` after it. The hazard's clock starts at `origin`."""
    waning, baseline = numbers.waning, numbers.baseline
    return numbers.ratio[arm, window] * sum(  # type: ignore[return-value]
        level
        * (
            baseline.integral(stratum, origin + np.minimum(time, end))
            - baseline.integral(stratum, origin + np.minimum(time, start))
        )
        for start, end, level in zip(waning.starts[:, arm], waning.ends[:, arm], waning.levels[:, arm], strict=True)
    )


def _atoms(model: Model, knots: np.ndarray, cut: float, censored: bool) -> Trial:
    numbers, calendar = model.numbers, model.structure.calendar
    nodes = (knots[1:] + knots[:-1]) / 2
    # Censorings sit just before a knot, so that follow-up which only touches a time does not count as reaching it.
    time, event = (
        np.concatenate([nodes, nodes, knots * (1 - 1e-12)]),
        np.repeat([1, 2, 0], [len(nodes)] * 2 + [len(knots)]),
    )
    stratum = np.arange(numbers.mix.shape[1])[:, None, None]  # Arrays below are stratum by entry by time.
    parts = []
    for arm, window in np.argwhere((model.sizes > 0) & (numbers.start < cut)):
        start, end = numbers.start[window], min(numbers.end[window], cut)
        # Only on the calendar clock does the hazard depend on the day of entry.
        edges = np.linspace(start, end, 1 + (_ENTRY_BINS if calendar else 1))[:, None]
        hazard = _cumulative_hazard(numbers, arm, window, stratum, calendar * (edges[1:] + edges[:-1]) / 2, knots)
        rival = numbers.competing_ratio[arm] * numbers.competing_rate[stratum] * knots
        survival = np.exp(-hazard - rival)
        own, total = np.diff(hazard), np.diff(hazard + rival)
        share = np.divide(own, total, out=np.ones(total.shape), where=total > 0)
        followed = np.ones(total.shape)
        if censored:
            followed = followed * np.clip((cut - nodes - edges[:-1]) / np.diff(edges, axis=0), 0, 1)
            followed *= np.maximum(1 - nodes / numbers.dropout_end[stratum], 0) * np.exp(
                -numbers.dropout_rate[stratum] * nodes
            )
        events = survival[..., :-1] * -np.expm1(-total) * followed
        lost = survival * -np.diff(followed, prepend=1.0, append=0.0)
        enrolled = model.people[arm, window, :, None] * (end - start) / (numbers.end[window] - start)
        mass = np.concatenate([events * share, events * (1 - share) * (rival[..., 1:] > 0), lost], axis=-1).mean(axis=1)
        mass = mass * enrolled
        z, atom = np.nonzero(mass > 1e-30)
        parts.append((time[atom], event[atom], np.full(len(z), arm), np.full(len(z), window), z, mass[z, atom]))
    return _as_trial(model, *map(np.concatenate, zip(*parts, strict=True)))


def _as_trial(model: Model, *columns: np.ndarray) -> Trial:
    time, event, arm, window, stratum, mass = (column[columns[-1] > 0] for column in columns)
    cell, numbers = model.protocol.cells.code(window, stratum), model.numbers
    entry = ((numbers.start + numbers.end) / 2)[window] if model.structure.dated else None
    schema = dataclasses.replace(model.protocol.schema, gridded=model.protocol.outcome in (TIME_TO_EVENT, CONTINUOUS))
    protocol = dataclasses.replace(model.protocol, population=True, schema=schema)
    trial = Trial(time, event.astype(np.int8), arm.astype(np.int32), cell, protocol, mass, entry=entry)
    for array in (trial.time, trial.event, trial.arm, trial.cell, mass):
        np.asarray(array).setflags(write=False)  # They are cached, and handed to users.
    return trial
