"""One simulated trial: draw, assign, observe."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, own_settings
from ..base.compilation import compiled
from ..base.errors import InputError
from ..base.staging import Staged, stage
from ..trials.trial import Trial
from .assign import assign
from .draw import draw
from .model import Model, Numbers, Places, Structure
from .observe import observe
from .streams import Keys

EventTimes: TypeAlias = Callable[[Array, Array, Array, Array, Array], Array]


def simulated_trial(
    structure: Structure, numbers: Numbers, places: Places, keys: Keys, sampler: Staged | None, *, censored: bool = True
) -> Trial:
    chances = draw(structure, keys, numbers.always)
    enrolled = assign(structure, numbers, places, chances)
    onset = None if sampler is None else sampler(keys, *enrolled[:4])
    return observe(structure, numbers, enrolled, chances, onset, censored=censored)


def trace_sampler(sampler: EventTimes | None, structure: Structure) -> Staged | None:
    """A user's `event_times`, as a function of `Keys` and of each place's arm, window, stratum and entry."""
    if sampler is None:
        return None
    codes, entry = np.zeros(structure.extent.places, np.int32), np.zeros(structure.extent.places)

    def checked(keys: Keys, arm: Array, window: Array, stratum: Array, entry: Array) -> Array:
        wide = (x.astype(np.int64) for x in (arm, window, stratum))
        times = sampler(keys.for_a_users_function(), *wide, entry)  # type: ignore[call-arg]
        if times is None or jnp.shape(times) != entry.shape:
            raise InputError(
                "event_times(key, arm, window, stratum, entry) gets one array entry per participant, and must return "
                f"one time for each: shape {entry.shape}, not {'None' if times is None else jnp.shape(times)}."
            )
        return jnp.where(times >= 0, times, jnp.nan).astype(np.float64)

    with jax.threefry_partitionable(True):  # The caller's setting must not change the data.
        keys = Keys.of(0, np.array(0), structure.purposes)
        return stage(checked, keys, codes, codes, codes, entry, what="event_times")


def sample(model: Model, sampler: EventTimes | None, seed: int, replicates: np.ndarray, *, censored: bool) -> Trial:
    """Some trials laid end to end as NumPy arrays, without anyone who was not enrolled."""
    structure, places = model.structure, model.places
    with own_settings(), jax.core.eval_context():  # A forecast is sampled while an analysis is being traced.
        keys = Keys.of(seed, replicates, structure.purposes)
        if sampler is None and len(replicates) == 1:  # NumPy has finished before a compiler would have started.
            one = Keys(*(x[0] for x in keys))
            trial = simulated_trial(structure, model.numbers, places, one, None, censored=censored)
        else:
            staged = trace_sampler(sampler, structure)
            trial = _several(model.numbers, places, keys, staged, structure=structure, censored=censored)
    present = slice(None) if trial.counts is None else np.ravel(trial.counts) > 0
    trial = jax.tree.map(lambda x: np.ravel(np.asarray(x))[present], dataclasses.replace(trial, counts=None))
    if np.isnan(trial.time).any():
        raise InputError("event_times returned a negative or NaN time. Return infinity for someone with no event.")
    return trial


@compiled
def _several(
    numbers: Numbers, places: Places, keys: Keys, sampler: Staged | None, *, structure: Structure, censored: bool
) -> Trial:
    return jax.vmap(lambda one: simulated_trial(structure, numbers, places, one, sampler, censored=censored))(keys)
