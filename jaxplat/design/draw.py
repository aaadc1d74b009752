"""Drawing one trial from a design: every participant, exactly, by inversion."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.compilation import Keyed, keyed
from ..base.errors import InputError
from ..base.logarithm import log1p
from ..trials.trial import Trial
from .model import Model, look_up

EventTimes: TypeAlias = Callable[[Array, Array, Array, Array, Array], Array]

# Each kind of draw has its own stream, so that changing one part of a design leaves the rest of the data alone.
# Saved checkpoints depend on these numbers.
_STRATUM, _EVENT, _ENTRY, _DROPOUT, _ARM, _COMPETING = range(6)
_LONGEST = 1e12  # follow-up of someone who never has the event, when nobody is censored


def draw(model: Model, sampler: EventTimes | None, seed: Array, replicate: Array, *, censored: bool = True) -> Trial:
    """The trial with this seed and number. Anyone not yet enrolled at the cut has a count of 0."""
    rows = int(model.sizes.sum())
    limits.check(rows, limits.DESIGN_SIZE, "participants in the design", "Use jp.expected for a design this large.")

    # Neither the caller's default generator nor this setting may change the data.
    with jax.threefry_partitionable(True):
        return _draw(model, sampler, seed, replicate, censored)


def _draw(model: Model, sampler: EventTimes | None, seed: Array, replicate: Array, censored: bool) -> Trial:
    arms, windows = model.sizes.shape
    window_of_row, fixed_arm = np.repeat(
        np.indices((windows, arms), np.int32).reshape(2, -1), model.sizes.T.ravel(), axis=1
    )
    window = jnp.asarray(window_of_row)

    def key(stream: int, generator: str = "philox4x32") -> Array:
        return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed, impl=generator), replicate), stream)

    def uniform(stream: int) -> Array:
        # Seeds are never negative. The branch makes XLA store the numbers, rather than draw them again at each use.
        drawn = functools.partial(jax.random.uniform, key(stream), window.shape, np.float64)
        return jax.lax.cond(seed >= 0, drawn, lambda: jnp.zeros(window.shape))

    def exponential(u: Array) -> Array:
        return -log1p(-u)  # u is never 1.

    def category(stream: int, shares: np.ndarray) -> Array:
        if shares.shape[1] == 1:
            return jnp.zeros_like(window)
        u, edges = uniform(stream), np.cumsum(shares, axis=1)
        return sum((u >= look_up(edge, window)).astype(np.int32) for edge in (edges / edges[:, -1:]).T[:-1])

    stratum = category(_STRATUM, model.mix)
    arm = category(_ARM, model.sizes.T.astype(float)) if model.randomized else jnp.asarray(fixed_arm)
    cell = window * np.int32(model.mix.shape[1]) + stratum
    ratio = jnp.asarray(model.ratio)[arm, window] if model.randomized else model.ratio[fixed_arm, window_of_row]
    if model.protocol.binary:
        event = uniform(_EVENT) < ratio * look_up(model.baseline.levels[:, 0], stratum)
        return Trial(jnp.zeros(window.shape), event.astype(np.int8), arm, cell, model.protocol)

    entry = model.start[window_of_row] + (model.end - model.start)[window_of_row] * uniform(_ENTRY)
    if sampler is None:
        onset = _event_times(model, arm, stratum, entry, exponential(uniform(_EVENT)), ratio)
    else:
        # Philox is twice as fast on a CPU, but only Threefry serves every sampler in jax.random.
        onset = _users_event_times(sampler, key(_EVENT, "threefry2x32"), arm, window, stratum, entry)
    code = jnp.ones(window.shape, np.int8)
    if model.competing_rate.any():
        rate = look_up(model.competing_rate, stratum) * look_up(model.competing_ratio, arm)
        rival = jnp.where(rate > 0, exponential(uniform(_COMPETING)) / rate, jnp.inf)
        onset, code = jnp.minimum(onset, rival), code + (rival < onset)

    lost = jnp.full(window.shape, jnp.inf)
    if np.isfinite(model.dropout_end).any():
        lost = (1 - uniform(_DROPOUT)) * look_up(model.dropout_end, stratum)
    if model.dropout_rate.any():
        rate = look_up(model.dropout_rate, stratum)
        lost = jnp.where(rate > 0, exponential(uniform(_DROPOUT)) / rate, lost)

    # Compared on the calendar, so that the very event that triggers the cut counts.
    date = jnp.where(onset <= lost, entry + onset, jnp.inf)
    cut = model.cut
    if model.target_events is not None:
        date = jax.lax.optimization_barrier(date)
        cut = _date_of_target(model, jnp.where(code == 1, date, jnp.inf))
    everyone_enrolled = model.target_events is None and model.cut >= model.end.max()
    counts = None if everyone_enrolled else (entry <= cut).astype(float)
    seen = date <= cut if censored else onset < _LONGEST
    follow_up = jnp.clip(cut - entry, 0.0, lost) if censored else _LONGEST
    time = jnp.where(seen | jnp.isnan(onset), onset, follow_up)
    return Trial(time, jnp.where(seen, code, 0), arm, cell, model.protocol, counts, entry=entry)


def _event_times(model: Model, arm: Array, stratum: Array, entry: Array, exposure: Array, ratio: Array) -> Array:
    """The time at which each participant's cumulative hazard reaches their unit `exposure`."""
    baseline, waning = model.baseline, model.waning
    origin = entry if model.calendar else 0.0
    reached = baseline.integral(stratum, origin) if model.calendar else 0.0
    if waning.levels.shape[1] == 1:
        target = reached + exposure / (ratio * look_up(waning.levels[:, 0], arm))
    else:
        target = jnp.full(exposure.shape, jnp.inf)
        for end, level in zip(waning.ends.T, waning.levels.T, strict=True):
            rate, at_end = ratio * look_up(level, arm), baseline.integral(stratum, origin + look_up(end, arm))
            used = rate * (at_end - reached)
            target = jnp.where((exposure >= 0) & (exposure < used), reached + exposure / rate, target)
            exposure, reached = exposure - used, at_end
    return jnp.maximum(baseline.time_of(stratum, target) - origin, 0.0)


def _users_event_times(sampler: EventTimes, key: Array, *columns: Array) -> Array:
    times = sampler(key, *(x.astype(np.int64) if x.dtype.kind == "i" else x for x in columns))
    if times is None or jnp.shape(times) != columns[0].shape:
        raise InputError(
            "event_times(key, arm, window, stratum, entry) gets one array entry per participant, and must return "
            f"one time for each: shape {columns[0].shape}, not {'None' if times is None else jnp.shape(times)}."
        )
    return jnp.where(times >= 0, times, jnp.nan).astype(np.float64)


def _date_of_target(model: Model, dates: Array) -> Array:
    """The date of the target event, or the cut if that is sooner. With neither, when all is over."""
    # Nonnegative floats sort as their bits do, and XLA sorts integers much faster.
    ordered = jax.lax.sort(jax.lax.bitcast_convert_type(dates, np.int64), is_stable=False)
    date = jnp.minimum(jax.lax.bitcast_convert_type(ordered[(model.target_events or 1) - 1], np.float64), model.cut)
    return jnp.where(jnp.isinf(date), jnp.where(jnp.isinf(dates), 0.0, dates).max(initial=model.end.max()), date)


def draw_on_host(model: Model, sampler: EventTimes | None, seed: int, replicates: np.ndarray, censored: bool) -> Trial:
    """Some trials laid end to end as NumPy arrays, without anyone who was not enrolled."""
    with jax.enable_x64(True), keyed(sampler or _no_sampler, "event_times") as function:
        trials = _draw_many(model, None if sampler is None else function, censored, seed, replicates)
        trial = jax.tree.map(lambda x: np.asarray(x).ravel(), trials)
    if np.isnan(trial.time).any():
        raise InputError("event_times returned a negative or NaN time. Return infinity for someone with no event.")
    if trial.counts is None:
        return trial
    rows = jax.tree.map(lambda x: x[trial.counts > 0], trial)
    return Trial(rows.time, rows.event, rows.arm, rows.cell, rows.protocol, entry=rows.entry)


def _no_sampler() -> None:
    """Stands in for a user's function, to key the compiled code."""


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _draw_many(model: Model, sampler: Keyed | None, censored: bool, seed: Any, replicates: Array) -> Trial:
    function = None if sampler is None else sampler.function
    return jax.vmap(lambda replicate: draw(model, function, seed, replicate, censored=censored))(replicates)
