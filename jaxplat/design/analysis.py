"""Running a user's analysis: what it may return, and its value at a design's population."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from ..base.errors import InputError, muted, shown, unknown
from ..compute.arrays import own_settings
from ..monitoring.look import tested
from ..monitoring.record import MONITORING
from ..monitoring.rule import Monitoring
from ..results.plain_array import PlainArray
from ..results.result import Result
from ..trials.capacity import Capacity
from ..trials.trial import Trial

Analysis: TypeAlias = Callable[[Trial], Any]
ONLY_RESULT = "result"


def require_analysis(analysis: Any) -> None:
    if not callable(analysis):
        raise InputError(f"The analysis must be a function of a trial, not {analysis!r:.60}.")


def named_results(output: Any) -> dict[str, Result]:
    """An analysis's output as a flat dict. Nested names are joined by dots, and a lone result is called "result"."""
    named = list(_flattened(output, ()))
    if not named:
        raise InputError(f"The analysis returned an empty {type(output).__name__}.")
    names = [name for name, _ in named]
    if len(set(names)) < len(names):
        raise InputError(f"The analysis returns two results called {shown(max(names, key=names.count))}; rename one.")
    return dict(named)


def _flattened(output: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Result]]:
    name = ".".join(path) if path else ONLY_RESULT
    if isinstance(output, Mapping) and all(isinstance(key, str) for key in output):
        for key, item in output.items():
            yield from _flattened(item, (*path, key))
    elif isinstance(output, tuple | list):
        for key, item in zip(getattr(output, "_fields", range(len(output))), output, strict=True):
            yield from _flattened(item, (*path, str(key)))
    elif isinstance(output, jax.Array | np.ndarray | np.number | np.bool_ | int | float):
        yield name, PlainArray(output)
    elif hasattr(output, "stored_as"):
        yield name, output
    else:
        raise InputError(
            "An analysis returns an Estimate, a test or an array, or tuples and dicts of those with text keys. "
            f"Here {name!r} is a {type(output).__name__}."
        )


def with_rule(analysis: Analysis | None, rule: Monitoring | None) -> Analysis:
    """The analysis, with the rule's test of the whole trial as one more result."""
    if rule is None:
        require_analysis(analysis)
        return analysis  # type: ignore[return-value]
    return lambda trial: own_results(analysis, trial) | {MONITORING: tested(rule, trial)[1]}


def own_results(analysis: Analysis | None, trial: Trial) -> dict[str, Result]:
    """For a monitored trial, which needs no analysis."""
    if analysis is None:
        return {}
    require_analysis(analysis)
    if MONITORING in (results := named_results(analysis(trial))):
        raise InputError(f"The name {shown(MONITORING)} is kept for the rule's own results; give yours another.")
    return results


def chosen_name(name: str | None, names: Iterable[str], kind: str = "result") -> str:
    """`name`, which may be left out where there is only one to choose from."""
    names = list(names)
    if name is None and len(names) == 1:
        return names[0]
    if name is None:
        raise InputError(f"Name the {kind} to use: the analysis returns {', '.join(names) or 'none'}.")
    if name not in names:
        raise unknown(kind, name, names)
    return name


def times_in(results: Mapping[str, Result]) -> tuple[float, ...]:
    """The positive times among the results' labels."""
    columns = [
        result.rows.column(name)
        for result in results.values()
        for name in ("time", "versus_time")
        if name in result.rows.names
    ]
    return tuple(sorted({t for column in columns for t in column if isinstance(t, int | float) and t > 0}))


def analyzed(trial: Trial, analysis: Analysis, room: int) -> dict[str, Any]:
    """The analysis of a population. Its warnings are held back, and stay in the results' notes.

    Populations that are given the same `room`, in atoms for each arm and cell, share compiled code.
    """
    # Should the analysis trace the population, in a jit or scan of its own, this is the room that its atoms need.
    capacity = Capacity(lambda: [dataclasses.replace(trial, counts=None)], exact=True)
    # A jit around the whole analysis would only compile it again for each population.
    plain = analysis.__wrapped__ if isinstance(analysis, jax.stages.Wrapped) else analysis  # type: ignore[attr-defined]
    with own_settings(), muted():
        return named_results(plain(dataclasses.replace(trial, atoms_foreseen=room, capacity=capacity)))
