"""Does `optimize_design` reach the known optima, and does simulation confirm what it promises?"""

from __future__ import annotations

import time
from typing import Any

import pandas as pd
from scipy import stats

import jaxplat as jp

from ...report.exhibits import Exhibits
from ..benchmark.cases import three_arms

_DIFFERENCE, _ALPHA, _POWER = 0.25, 0.025, 0.9
_BOUNDARIES: dict[str, tuple[float, float]] = {"monitoring.efficacy": (1.5, 6), "monitoring.futility": (-2, 2)}

# The number of looks, what varies besides the size, and the known optimum.
KNOWN_OPTIMA: dict[str, tuple[int, dict[str, tuple[float, float]], float]] = {
    "2 equal looks": (2, _BOUNDARIES, 0.7426),
    "3 equal looks": (3, _BOUNDARIES, 0.6639),
    "5 equal looks": (5, _BOUNDARIES, 0.6021),
    "3 looks, timed freely": (3, _BOUNDARIES | {"monitoring.participants": (50, 600)}, 0.6564),
    "3 looks, O'Brien-Fleming-type, no futility": (3, {}, 0.9106),
}


def best_two_arm_trial(case: str) -> tuple[Any, float]:
    """The optimum, and its mean expected size as a share of the size of a trial with no looks."""
    looks, free, _ = KNOWN_OPTIMA[case]
    strata, windows = {"all": {"mean": 0, "sd": 1}}, [{"end": 10, "per_arm": 300}]
    scenarios = {
        name: jp.Design(outcome="continuous", arms={"A": difference}, strata=strata, windows=windows)
        for name, difference in (("null", 0.0), ("alternative", _DIFFERENCE))
    }
    counts = [600 * (k + 1) // looks for k in range(looks)]

    def constraints(plans: Any) -> dict[str, Any]:
        size = {"size": _ALPHA - plans["null"]["monitoring"].power_without_futility[0]}
        # A spending function holds the size by itself.
        return {"power": plans["alternative"]["monitoring"].power[0] - _POWER, **(size if free else {})}

    best = jp.optimize_design(
        scenarios,
        None,
        monitoring=jp.Monitoring(jp.mean_difference, participants=counts, better="higher"),
        vary={"scale": (0.5, 3), **free},
        minimize=lambda plans: sum(plan["monitoring"].participants for plan in plans.values()) / 2,
        subject_to=constraints,
        progress=False,
    )
    with_no_looks = 4 * (stats.norm.isf(_ALPHA) + stats.norm.ppf(_POWER)) ** 2 / _DIFFERENCE**2
    return best, best.objective / with_no_looks


def optima(replicates: int, seed: int) -> Exhibits:
    rows, replicates = [], 10 * replicates
    for case, (_, _, known) in KNOWN_OPTIMA.items():
        began = time.perf_counter()
        best, found = best_two_arm_trial(case)
        seconds, rule = time.perf_counter() - began, best.monitoring
        size, power = (
            jp.simulate(best.designs[name], None, replicates, seed, monitoring=each).summary().efficacy_rate[0]
            for name, each in (("null", rule.replace(futility=None)), ("alternative", rule))
        )
        rows.append((case, known, found, best.converged, seconds, size, power))
    table = pd.DataFrame(rows, columns=["rule", "known", "found", "converged", "seconds", "size", "power"])
    caption = f"The least mean size against a trial with no looks; the size and power in {replicates:,} trials"
    return Exhibits.of(table, caption)


def platform(replicates: int, seed: int) -> Exhibits:
    """The three-arm platform with the fewest participants, at the same powers, family-wise error and duration."""
    design, rule = three_arms(), jp.Monitoring(jp.log_rank, events=[80, 160, 240], futility=[0, 0.5])
    scenarios = {"as assumed": design, "null": design.replace(arms=dict.fromkeys("ABC", 1.0))}
    given, null = (plan["monitoring"] for plan in jp.expected(scenarios, None, monitoring=rule).values())

    def constraints(plans: Any) -> dict[str, Any]:
        looks, under_null = (plan["monitoring"] for plan in plans.values())
        return {
            "power of A and C": (looks.power - given.power)[::2],
            "family-wise error": null.familywise_error - under_null.familywise_error,
            "size without futility": rule.alpha - under_null.power_without_futility,
            "duration": given.duration - looks.duration,
        }

    sizes = {f"windows.{k}.{name}": (30, 1200) for k in (1, 2) for name in ("per_arm", "control_size")}
    best = jp.optimize_design(
        scenarios,
        None,
        monitoring=rule,
        vary=sizes | _BOUNDARIES | {"monitoring.events": (20, 500)},
        minimize=lambda plans: plans["as assumed"]["monitoring"].participants,
        subject_to=constraints,
    )
    rows = []
    for name, (designs, looks) in {"given": (scenarios, rule), "optimum": (best.designs, best.monitoring)}.items():
        study, under_null = jp.simulate(designs, None, replicates, seed, monitoring=looks).values()
        whole, power = study.overall().iloc[0], study.summary().efficacy_rate
        error = under_null.overall().familywise_error[0]
        rows.append((name, whole.participants, whole.duration, power[0], power[2], error))
    table = pd.DataFrame(rows, columns=["design", "participants", "duration", "power_A", "power_C", "familywise_error"])
    caption = f"The three-arm platform before and after optimizing, in {replicates:,} trials"
    return Exhibits.of(table, caption, values=best.to_frame())
