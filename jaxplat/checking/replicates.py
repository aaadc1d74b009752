"""The checks that must hold exactly: a simulated replicate against the same trial, analyzed as real data."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base.errors import InputError, shown
from ..compute.arrays import own_settings
from ..design.adaptive import sample_adaptive
from ..design.analysis import Analysis
from ..design.design import Design
from ..monitoring.look import Decision
from ..monitoring.monitor import monitor
from ..monitoring.record import MONITORING, Decisions
from ..monitoring.rule import Monitoring
from ..results import kinks
from ..results.named import named_results
from ..simulation.study import Study
from .read_back import read_back
from .verdicts import Verdict, skipped

_REPLICATES = 3
_MOST_TRIED = 200
_SAME_ANALYSIS, _SAME_LOOKS = 1e-8, 1e-6
_DIFFER = (
    "The simulation and the same trial read from a table disagree, most in {}. The analysis may depend on the order of "
    "the rows, on the empty places that a simulated trial has, or on something that changes between calls."
)


def check_replicates(design: Design, analysis: Analysis, study: Study, rule: Monitoring | None) -> Iterator[Verdict]:
    check = "replicate" if rule is None else "monitored replicate"
    gaps: dict[str, dict[str, float]] = {name: {} for name in study.names if rule is None or name != MONITORING}
    problem = ""
    for number in range(min(_REPLICATES, len(study))):
        sample = design.sample(study.seed, number, monitoring=rule)
        try:
            trial = read_back(sample, number)
        except InputError as error:
            problem = f"The trial could not be read back from a table. {error}"
            continue
        with own_settings(), kinks.deferred():
            for name, result in named_results(analysis(trial)).items():
                simulated = study.result(name)
                for field in (*result.stored_arrays, "covariance"):
                    if field != "flags" and getattr(simulated, field, None) is not None:
                        gap = _gap(getattr(simulated, field)[number], getattr(result, field))
                        gaps[name][f"the {field} of replicate {number}"] = gap
    for name, own in gaps.items():
        yield _verdict(check, name, own, _SAME_ANALYSIS, _DIFFER) if own else skipped(check, name, problem)


def check_looks(design: Design, rule: Monitoring, study: Study) -> Verdict:
    simulated, gaps, compared = study[MONITORING], dict[str, float](), 0
    for number in range(min(_MOST_TRIED, len(study))):
        if (found := gaps_from_monitor(design, rule, study.seed, number, simulated)) is not None:
            gaps, compared = gaps | found, compared + 1
        if compared == _REPLICATES:
            break
    if not gaps:
        return skipped("looks", MONITORING, f"None of the first {number + 1} trials enrolled anyone in every arm.")
    return _verdict("looks", MONITORING, gaps, _SAME_LOOKS, _DIFFER)


def gaps_from_monitor(
    design: Design, rule: Monitoring, seed: int, number: int, simulated: Decisions
) -> dict[str, float] | None:
    """How far one replicate is from `monitor` on its data, read back from a table; None if they cannot be."""
    sample, figures = sample_adaptive(design.with_dates().model, design.sampler, rule, seed, number)
    try:
        trial = dataclasses.replace(read_back(sample, number), cut_on=sample.cut_on)
    except InputError:  # An arm that the rule never let enroll is not in the table.
        return None
    ends = {
        arm: date
        for arm, date, is_end in zip(trial.arms, figures["duration"], figures["ran_out"], strict=True)
        if is_end
    }
    gaps: dict[str, float] = {}
    for a, (arm, looks) in enumerate(monitor(trial, rule, final=ends).looks.items()):
        held = ~np.isnan(simulated.dates[number, a])
        pairs = {
            "dates": (simulated.dates[number, a, held], [look.date for look in looks]),
            "statistics": (simulated.statistics[number, a, held], [look.statistic for look in looks]),
            "efficacy boundaries": (figures["efficacy"][a, held], [look.efficacy for look in looks]),
            "futility boundaries": (figures["futility"][a, held], [look.futility for look in looks]),
            "decision": (simulated.decision[number, a], looks[-1].decision if looks else Decision.TRIAL_STOPPED),
        }
        gaps |= {f"the {what} of arm {shown(arm)} in replicate {number}": _gap(*pair) for what, pair in pairs.items()}
    return gaps


def _gap(one: Any, other: Any) -> float:
    """The largest difference, as a share of the largest value. A NaN or an infinity must be matched exactly."""
    one, other = np.asarray(one, float), np.asarray(other, float)
    finite = np.isfinite(one)
    if one.shape != other.shape or not np.array_equal(one[~finite], other[~finite], equal_nan=True):
        return math.inf
    gap = np.nan_to_num(np.abs(one[finite] - other[finite]), nan=np.inf, posinf=np.inf).max(initial=0.0)
    return 0.0 if gap < 1e-14 else float(gap / np.abs(one[finite]).max(initial=1e-300))


def _verdict(check: str, name: str, gaps: dict[str, float], allowed: float, note: str) -> Verdict:
    where = max(gaps, key=gaps.__getitem__)
    passed = gaps[where] <= allowed
    return Verdict(check, name, gaps[where], allowed, passed, "" if passed else note.format(where))
