"""Running a user's analysis: what it may return, and its value at a design's population."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from ..base.errors import InputError, muted, unknown
from ..estimates.estimate import Estimate
from ..inference.hypothesis import HypothesisTest
from ..inference.noninferiority.result import NoninferiorityTest
from ..trials.trial import Trial
from .design import Design
from .population import population

Analysis: TypeAlias = Callable[[Trial], Any]
TESTS = (NoninferiorityTest, HypothesisTest)
ONLY_RESULT = "result"


def named_results(output: Any) -> dict[str, Any]:
    """An analysis's output as a dict. A lone result is called "result"."""
    results = dict(output) if isinstance(output, Mapping) else {ONLY_RESULT: output}
    if not results:
        raise InputError("The analysis returned an empty dict.")
    for name, result in results.items():
        usable = isinstance(result, (Estimate, *TESTS, jax.Array, np.ndarray, np.number, np.bool_, int, float))
        if not isinstance(name, str) or not usable:
            raise InputError(
                "An analysis returns an Estimate, a test or an array, or a dict of those with text keys. "
                f"Here {name!r} is a {type(result).__name__}."
            )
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


def times_in(results: Mapping[str, Any]) -> tuple[float, ...]:
    """The positive times among the results' labels."""
    labelled = [result.rows for result in results.values() if isinstance(result, (Estimate, *TESTS))]
    return tuple(sorted({t for rows in labelled if "time" in rows.names for t in rows.column("time") if t > 0}))


def at_population(
    design: Design, analysis: Analysis, times: tuple[float, ...], *, censored: bool, steps: int
) -> tuple[Trial, dict[str, Any]]:
    """The population, and the analysis of it. Its warnings are held back, and stay in the results' notes."""
    trial = population(design.model, design.event_times, times, censored, steps)
    with jax.enable_x64(True), muted():
        return trial, named_results(analysis(trial))
