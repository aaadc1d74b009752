"""A design's population, as a trial whose rows are quadrature atoms and whose counts are expected ones.

The events of each short interval of time sit at its midpoint, with their exact probability. So a
risk is exact at every knot, and any estimand evaluated here gives its true value; differentiated
here, it gives the asymptotic covariance.
"""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from ..trials.trial import Trial
from .draw import EventTimes, draw_on_host
from .model import Model

LARGE_SAMPLE = 2_000_000
SAMPLED_NOTE = (
    "The design has its own event_times, so its population is one sample of about two million participants. "
    "True values carry that sample's error."
)
_SAMPLE_SEED = 2**62 + 1
_ENTRY_BINS = 48
_MOST_ATOMS = 400_000


def population(model: Model, sampler: EventTimes | None, times: tuple[float, ...], censored: bool, steps: int) -> Trial:
    """With about `steps` intervals up to the last of `times`, or else up to the cut."""
    if sampler is None:
        return _by_quadrature(model, times, censored, steps)
    copies = math.ceil(LARGE_SAMPLE / model.sizes.sum())
    sample = draw_on_host(model, sampler, _SAMPLE_SEED, np.arange(copies), censored)
    protocol = dataclasses.replace(model.protocol, population=True)
    counts = np.full(len(sample.time), 1 / copies)
    return dataclasses.replace(sample, counts=counts, protocol=protocol, remarks=(SAMPLED_NOTE,))


def knots(model: Model, times: tuple[float, ...], steps: int) -> np.ndarray:
    """Round numbers, so that a round time inside an estimand is a knot even if it is not among `times`."""
    longest = max([expected_cut(model) - model.start.min(), *times])
    steps = min(steps, max(30, _MOST_ATOMS // int((model.sizes > 0).sum() * model.mix.shape[1])))
    parts = [
        _round_grid(max(times, default=0) or longest, steps),
        _round_grid(longest, min(steps, 60)),
        np.array(times),
    ]
    parts += [longest * 1.25 ** np.arange(min(steps, 80)), model.waning.starts.ravel(), model.baseline.starts.ravel()]
    every = np.unique(np.concatenate(parts))
    every = every[every < 1e200]
    # Two knots a rounding error apart would leave no room for a midpoint.
    return every[np.append(True, np.diff(every) > 1e-9 * every[1:])]


def _round_grid(end: float, steps: int) -> np.ndarray:
    unit = 10 ** math.floor(math.log10(end / steps))
    step = min((m * unit for m in (1, 2, 5, 10)), key=lambda s: abs(math.log(s * steps / end)))
    return np.arange(math.ceil(end / step) + 1) * step


@functools.lru_cache(maxsize=64)
def expected_cut(model: Model) -> float:
    """The cut, or the date at which the expected number of events reaches the target."""
    if model.target_events is None:
        return model.cut
    from scipy.optimize import brentq

    def surplus(cut: float) -> float:
        trial = _atoms(model, np.linspace(0, cut, 301), cut, censored=True)
        return trial.mass[trial.event == 1].sum() - model.target_events

    early, late = model.start.min() + 1e-9 * model.end.max(), min(model.end.max(), model.cut)
    while surplus(late) < 0:
        if late >= min(model.cut, 1000 * model.end.max()):
            return late
        early, late = late, min(2 * late, model.cut)
    return brentq(surplus, early, late, rtol=1e-7)


@functools.lru_cache(maxsize=12)
def _by_quadrature(model: Model, times: tuple[float, ...], censored: bool, steps: int) -> Trial:
    if not model.protocol.binary:
        return _atoms(model, knots(model, times, steps), expected_cut(model), censored)
    arm, window, stratum, event = np.indices((*model.sizes.shape, model.mix.shape[1], 2)).reshape(4, -1)
    risk = model.ratio[arm, window] * model.baseline.levels[stratum, 0]
    mass = model.sizes[arm, window] * model.mix[window, stratum] * np.where(event, risk, 1 - risk)
    return _as_trial(model, np.zeros(len(arm)), event, arm, window, stratum, mass)


def _atoms(model: Model, knots: np.ndarray, cut: float, censored: bool) -> Trial:
    nodes = (knots[1:] + knots[:-1]) / 2
    # Censorings sit just before a knot, so that follow-up which only touches a time does not count as reaching it.
    time, event = (
        np.concatenate([nodes, nodes, knots * (1 - 1e-12)]),
        np.repeat([1, 2, 0], [len(nodes)] * 2 + [len(knots)]),
    )
    stratum = np.arange(model.mix.shape[1])[:, None, None]  # Arrays below are stratum by entry by time.
    parts = []
    for arm, window in np.argwhere((model.sizes > 0) & (model.start < cut)):
        start, end = model.start[window], min(model.end[window], cut)
        # Only on the calendar clock does the hazard depend on the day of entry.
        edges = np.linspace(start, end, 1 + (_ENTRY_BINS if model.calendar else 1))[:, None]
        hazard = model.cumulative_hazard(arm, window, stratum, (edges[1:] + edges[:-1]) / 2, knots)
        rival = model.competing_ratio[arm] * model.competing_rate[stratum] * knots
        survival = np.exp(-hazard - rival)
        own, total = np.diff(hazard), np.diff(hazard + rival)
        share = np.divide(own, total, out=np.ones(total.shape), where=total > 0)
        followed = np.ones(total.shape)
        if censored:
            followed = followed * np.clip((cut - nodes - edges[:-1]) / np.diff(edges, axis=0), 0, 1)
            followed *= np.maximum(1 - nodes / model.dropout_end[stratum], 0) * np.exp(
                -model.dropout_rate[stratum] * nodes
            )
        events = survival[..., :-1] * -np.expm1(-total) * followed
        lost = survival * -np.diff(followed, prepend=1.0, append=0.0)
        enrolled = model.sizes[arm, window] * (end - start) / (model.end[window] - start)
        mass = np.concatenate([events * share, events * (1 - share) * (rival[..., 1:] > 0), lost], axis=-1).mean(axis=1)
        mass = mass * enrolled * model.mix[window][:, None]
        z, atom = np.nonzero(mass > 1e-30)
        parts.append((time[atom], event[atom], np.full(len(z), arm), np.full(len(z), window), z, mass[z, atom]))
    return _as_trial(model, *map(np.concatenate, zip(*parts, strict=True)))


def _as_trial(model: Model, *columns: np.ndarray) -> Trial:
    time, event, arm, window, stratum, mass = (column[columns[-1] > 0] for column in columns)
    cell = (window * model.mix.shape[1] + stratum).astype(np.int32)
    entry = None if model.protocol.binary else ((model.start + model.end) / 2)[window]
    protocol = dataclasses.replace(model.protocol, population=True)
    trial = Trial(time, event.astype(np.int8), arm.astype(np.int32), cell, protocol, mass, entry=entry)
    for array in (trial.time, trial.event, trial.arm, trial.cell, mass):
        array.setflags(write=False)  # They are cached, and handed to users.
    return trial
