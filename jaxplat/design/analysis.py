"""Running a user's analysis: with a rule, and for its value at a design's population."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import jax

from ..base.errors import InputError, muted, shown, unknown
from ..compute.arrays import own_settings
from ..compute.pure import planning
from ..monitoring.evidence import result_and_test
from ..monitoring.record import MONITORING
from ..monitoring.rule import Monitoring
from ..results.named import named_results
from ..results.result import Result
from ..trials.capacity import Capacity
from ..trials.trial import Trial

Analysis: TypeAlias = Callable[[Trial], Any]


def require_analysis(analysis: Any) -> None:
    if not callable(analysis):
        raise InputError(f"The analysis must be a function of a trial, not {analysis!r:.60}.")


def with_rule(analysis: Analysis | None, rule: Monitoring | None) -> Analysis:
    """The analysis, with the rule's test of the whole trial as one more result, if it has one."""
    if rule is None:
        require_analysis(analysis)
        return analysis  # type: ignore[return-value]

    def with_its_test(trial: Trial) -> dict[str, Result]:
        results, test = own_results(analysis, trial), result_and_test(rule, trial)[1]
        return results if test is None else results | {MONITORING: test}

    return with_its_test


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
    with own_settings(), muted(), planning():
        return named_results(plain(dataclasses.replace(trial, atoms_foreseen=room, capacity=capacity)))
