"""What each replicate gives to each of a study's tables. It serves records on the host, and traced ones alike."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..compute.arrays import Array, namespace
from ..monitoring.record import Decisions
from ..results import summaries
from ..results.estimate import Estimate
from ..results.flags import Flag, has_unexplained
from ..results.plain_array import PlainArray
from ..results.result import Result
from ..results.summaries import Tallies, Term, Terms
from .records import OF_THE_TRIAL, Arrays, Descriptions, rebuild

_USUAL: dict[str, Any] = {"level": 0.95, "scale": None, "interval": None, "simultaneous": False}


def are_usual(estimate: Estimate, level: Any, scale: Any, interval: Any, simultaneous: bool) -> bool:
    """Whether these options give the intervals that `tallies_of` sums up."""
    are_alike = (
        part.is_profiled(scale, interval) == part.is_profiled() and scale in (None, part.scale)
        for part in estimate.parts
    )
    return level == _USUAL["level"] and not simultaneous and interval != "mover" and all(are_alike)


def of_trials(arrays: Arrays) -> Terms:
    """An earlier release may not have kept them all."""
    columns = {name: arrays.get(name, np.nan * arrays["participants"])[:, None] for name in OF_THE_TRIAL}
    return {name: Term("mean", x, ~namespace(x).isnan(x)) for name, x in columns.items()}


def of_rejections(reject: Array, truth: np.ndarray | None) -> Terms:
    """Entry k of `familywise_error` takes the k rows with the lowest truths for the true nulls."""
    terms = summaries.mean("any_rejected", reject.any(axis=1, keepdims=True))
    terms |= summaries.mean("all_rejected", reject.all(axis=1, keepdims=True))
    in_order = reject if truth is None else reject[:, np.argsort(truth)]
    errors = namespace(reject).pad(in_order, ((0, 0), (1, 0))).cumsum(axis=1) > 0
    return terms | summaries.mean("familywise_error", errors, truth is not None)


def of_doubts(result: Result) -> Terms:
    """Whether some row has each flag for no other reason; or for an array, whether some entry is not finite."""
    if isinstance(result, PlainArray):
        values = result.per_replicate()
        return {"not_finite": Term("count", ~namespace(values).isfinite(values).all(axis=1))}
    xp, flags = namespace(result.flags), list(Flag)
    if xp is np:  # Most flags are never raised, and a study may have millions of replicates.
        flags = list(Flag(int(np.bitwise_or.reduce(result.flags, axis=None))))
    return {str(flag.name): Term("count", has_unexplained(result.flags, flag).any(axis=1)) for flag in flags}


def tallies_of(arrays: Arrays, descriptions: Descriptions, truth: Arrays, is_counted: Any = True) -> Tallies:
    """Of every table, by the names "<result's position>/<table>/<column>". These are part of the saved format."""
    tables = {"trial": of_trials(arrays)}
    with np.errstate(all="ignore"):
        for position, (name, result) in enumerate(rebuild(arrays, descriptions).items()):
            tables[f"{position}/summary"] = result.summarize(truth.get(name), **_USUAL)
            tables[f"{position}/doubts"] = of_doubts(result)
            if hasattr(result, "reject"):
                tables[f"{position}/overall"] = of_rejections(result.reject, truth.get(name))
            if isinstance(result, Decisions):
                tables[f"{position}/looks"] = result.by_look()
    terms = {f"{table}/{column}": term for table, each in tables.items() for column, term in each.items()}
    return summaries.tallied(terms, is_counted)
