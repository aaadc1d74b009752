"""`compare`: any function of an arm and its concurrent controls, for every arm at once."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array, float64, is_traced, namespace, static_numbers, to_host
from ..base.compilation import keyed
from ..base.errors import InputError, shown
from ..base.labels import Rows
from ..estimates.estimate import Estimate, finished
from ..estimates.estimation import missing_value_notes
from ..estimates.flags import Flag, Note, flags_where
from ..estimates.influence import clustered_covariance
from ..trials.cells import group_cells
from ..trials.trial import Trial
from .census import Census
from .compress import compress
from .diagnostics import Diagnostics
from .differentiate import WHAT, Plan, Slopes, differentiate_arms
from .influence import PackedInfluence
from .layout import Layout
from .packing import pack

Adjust = bool | str | Sequence[str]


class Places(NamedTuple):
    """A result's rows, and the level, time and arm that each belongs to."""

    rows: Rows
    level: np.ndarray
    time: np.ndarray
    arm: np.ndarray
    within_level: np.ndarray


class Compared(NamedTuple):
    estimate: Estimate
    census: Census
    places: Places
    own_share: Array  # of each variance, the part that comes from the arm's own outcomes


@float64
def compare(
    trial: Trial,
    estimand: Callable[..., Any],
    times: Any = None,
    *,
    by: str | None = None,
    adjust: Adjust = True,
    horizon: float | None = None,
    scale: str = "linear",
) -> Estimate:
    """Estimate a function of each arm and its concurrent controls, with the joint covariance.

    Args:
        trial: The data.
        estimand: A JAX function `(arm: Comparison, t)` that returns a scalar, an array or a dict of
            them. For a binary outcome it may leave `t` out.
        times: One or more times since enrollment; left out for a binary outcome.
        by: A covariate, or the window, to report each level of.
        adjust: True (all covariates), False, or a list of names, which may include the window.
        horizon: How much follow-up the estimand can see; by default up to the last of `times`.
        scale: The default scale of the intervals, "linear" or "log".
    """
    return run_comparison(trial, estimand, times, by, adjust, horizon, scale=scale).estimate


def run_comparison(
    trial: Trial, estimand: Callable[..., Any], times: Any, by: str | None, adjust: Adjust, horizon: Any, **fields: Any
) -> Compared:
    by_default = horizon is None
    census, layout, horizon = take_census(trial, times, by, adjust, horizon)
    atoms, grouping = census.atoms, census.grouping
    limits.check(
        layout.work * len(census.times), limits.DERIVATIVES, "derivatives (atoms times times)", "Ask for fewer times."
    )
    packed, slot_of_atom = pack(atoms, layout)
    schema = dataclasses.replace(trial.protocol.schema, horizon=horizon)
    with keyed(estimand, WHAT) as function:
        plan = Plan(layout, grouping, schema, _takes_time(estimand, trial.protocol.binary), by_default)
        result = differentiate_arms(function, plan, packed, census.is_open, census.times)
    # The host works these out while the compiled code, which was only dispatched, runs.
    diagnostics = Diagnostics(census)
    thin = diagnostics.flags
    places = lay_out_rows(census, result.terms)
    value, covariance, own_variance, flags = to_host(
        (result.value, result.covariance, result.own_variance, result.flags)
    )

    at = (places.level, places.within_level)
    xp = namespace(value)
    value, flags = value[at], flags[at]
    covariance = covariance[places.level[:, None], places.within_level[:, None], places.within_level]
    covariance = xp.where(places.level[:, None] == places.level, covariance, 0.0)
    own_share = own_variance[at] / xp.diagonal(covariance)
    source = PackedInfluence(
        Slopes(*to_host(list(result.slopes))),
        slot_of_atom,
        atoms.of_row,
        atoms.arm,
        atoms.cell,
        atoms.mass.sum(),
        grouping.level_of_cell,
        *at,
        layout,
    )
    if trial.clusters is not None:
        covariance, few = clustered_covariance(source.matrix(), trial.mass, trial.clusters)
        flags = flags | flags_where({Flag.FEW_CLUSTERS: few})

    flags = flags | thin[places.level, places.time, places.arm]
    notes = [] if is_traced(flags) else diagnostics.notes(places.rows, places.level, places.time, places.arm)
    notes += missing_value_notes(result.reads, schema)
    estimate = finished(
        value,
        covariance,
        places.rows,
        flags,
        old_notes=map(Note, trial.notes),
        new_notes=notes,
        source=source,
        **fields,
    )
    return Compared(estimate, census, places, own_share)


def take_census(trial: Trial, times: Any, by: str | None, adjust: Adjust, horizon: Any) -> tuple[Census, Layout, float]:
    """Check the arguments that every comparison shares, and compress the trial for them."""
    if not isinstance(trial, Trial):
        raise InputError(f"Expected a Trial, not {type(trial).__name__}. Use jp.Trial.from_frame or jp.read_trial.")
    if trial.time.ndim != 1:
        raise InputError("This Trial holds a batch of trials. Analyze it under jax.vmap.")
    if trial.protocol.binary:
        if times is not None or horizon is not None:
            raise InputError("This trial has a binary outcome (no time column), so leave times and horizon out.")
        times, horizon = (0.0,), math.inf
    else:
        if times is None:
            raise InputError("Give times= (--times): one or more times since enrollment at which to compare the arms.")
        times = static_numbers("times", times)
        if times[0] < 0:
            raise InputError(f"times are counted from enrollment, so {times[0]:g} is too early.")
        horizon = times[-1] if horizon is None else horizon
        if not isinstance(horizon, Real) or not horizon >= times[-1]:
            raise InputError(
                f"horizon must be a number no less than the last time, {times[-1]:g}, not {shown(horizon)}."
            )
    limits.check(len(times), limits.TIMES, "times")
    grouping = group_cells(trial.protocol.cells, adjust, by)
    estimates = len(times) * len(trial.arms) * len(grouping.levels)
    limits.check(estimates, limits.ESTIMATES, "estimates (arms by times by levels)", "Ask for fewer times.")
    atoms, layout = compress(trial, grouping, float(horizon))
    return Census(atoms, trial.protocol, grouping, np.array(times)), layout, float(horizon)


def lay_out_rows(census: Census, terms: tuple[Any, ...] | None) -> Places:
    """Rows run by level, time, arm and term. By window, an arm has rows only where it was open."""
    protocol, grouping = census.protocol, census.grouping
    shape = (len(grouping.levels), len(census.times), len(protocol.arms), len(terms or [None]))
    limits.check(math.prod(shape), limits.ESTIMATES, "estimates", "Ask for fewer times.")
    level, time, arm, term = np.indices(shape).reshape(4, -1)
    _, level_of_pair, window_of_pair = census.pairs
    exists = np.zeros((shape[0], shape[2]), bool)
    np.logical_or.at(exists, level_of_pair, np.array(protocol.schedule).T[window_of_pair])
    keep = np.flatnonzero((exists | ~exists.any(axis=0))[level, arm])

    columns = {"arm": [protocol.arms[a] for a in arm[keep]]}
    if not protocol.binary:
        columns["time"] = census.times[time[keep]].tolist()
    if grouping.by is not None:
        columns[grouping.by] = [grouping.levels[v] for v in level[keep]]
    if terms is not None:
        columns["term"] = [terms[k] for k in term[keep]]
    rows = Rows(tuple(columns), tuple(zip(*columns.values(), strict=True)))
    return Places(rows, level[keep], time[keep], arm[keep], keep % math.prod(shape[1:]))


def _takes_time(estimand: Callable[..., Any], binary: bool) -> bool:
    if inspect.isfunction(estimand) and estimand.__code__.co_argcount == 2:
        return True
    signature = inspect.signature(estimand)
    for count in (2, 1) if binary else (2,):
        try:
            signature.bind(*[None] * count)
        except TypeError:
            continue
        return count == 2
    raise InputError(f"{WHAT} must take a Comparison and a time, as in `def estimand(arm, t)`.")
