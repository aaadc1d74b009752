"""Do the warnings on kinks and on derivatives fire where they should, and only there?"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxplat as jp

from ...base.errors import muted
from ...report.exhibits import Exhibits

_REPLICATES_PER_TRIAL = 25  # Each trial is analyzed on its own, as real data would be, which is slow.
_GRID = np.linspace(0, 12, 201)


def alarms(replicates: int, seed: int) -> Exhibits:
    trials = max(replicates // _REPLICATES_PER_TRIAL, 1)
    rows = [
        (name, sound, np.mean([_is_warned(analysis, design.sample(seed, i)) for i in range(trials)]))
        for name, (sound, design, analysis) in _cases().items()
    ]
    table = pd.DataFrame(rows, columns=["analysis", "sound", "warned"])
    return Exhibits({"alarms": table}, {"alarms": f"The share of {trials:,} trials with a warning on the derivative"})


def _is_warned(analysis: Callable[[jp.Trial], jp.Estimate], trial: jp.Trial) -> bool:
    with muted():
        return bool(np.any(analysis(trial).flags & int(jp.Flag.KINK | jp.Flag.NOT_SMOOTH)))


def _cases() -> dict[str, tuple[bool, jp.Design, Callable[[jp.Trial], jp.Estimate]]]:
    def design(*hazard_ratios: float) -> jp.Design:
        arms = dict(zip("ABC", hazard_ratios, strict=False))
        return jp.Design(arms=arms, strata={"all": {"rate": 0.03}}, windows=[{"end": 1, "per_arm": 500}], cut=13)

    def of_the_measure(estimand: Callable[[jp.Measure], Any]) -> Callable[[jp.Trial], jp.Estimate]:
        return lambda trial: jp.estimate(estimand, trial.measure())

    def transformed(f: Callable[[Any], Any]) -> Callable[[jp.Trial], jp.Estimate]:
        return lambda trial: jp.relative_risk(trial, 12).transform(f)

    one, equal = design(0.6), design(0.6, 0.6, 0.6)
    return {
        "a quantile by interpolation": (False, one, lambda trial: jp.compare(trial, _quantile_ratio, 12)),
        "the least of three equal arms": (False, equal, transformed(jnp.min)),
        "the distance between two equal arms": (False, equal, transformed(lambda rr: jnp.abs(rr[0] - rr[1]))),
        "the least, where one arm is far ahead": (True, design(0.1, 1, 1), transformed(jnp.min)),
        "the log of relative risks": (True, equal, transformed(jnp.log)),
        "a root difference": (True, equal, lambda trial: jp.relative_risk(trial, 12).contrast(_root_difference, "A")),
        "an odds ratio": (True, one, lambda trial: jp.compare(trial, _odds_ratio, 12)),
        "a variance ratio": (True, one, of_the_measure(_variance_ratio)),
        "a logistic regression": (True, one, of_the_measure(_logistic)),
        "a Cox hazard ratio": (True, one, of_the_measure(_cox)),
    }


def _quantile_ratio(arm: jp.Comparison, t: Any) -> Any:
    active, control = arm.standardize(lambda P: jnp.interp(0.1, jp.risk(P, _GRID), _GRID))
    return active / control


def _root_difference(r1: Any, r2: Any) -> Any:
    return jnp.sqrt(r1) - jnp.sqrt(r2)


def _odds_ratio(arm: jp.Comparison, t: Any) -> Any:
    active, control = arm.standardize(lambda P: jp.risk(P, t))
    return active / (1 - active) * (1 - control) / control


def _variance_ratio(P: jp.Measure) -> Any:
    def variance(Q: jp.Measure) -> Any:
        return Q.mean(Q["time"] ** 2) - Q.mean(Q["time"]) ** 2

    return variance(P.given(active=True)) / variance(P.given(P["entry"] > 0.5))


def _logistic(P: jp.Measure) -> Any:
    x = jnp.column_stack([jnp.ones_like(P["entry"]), P["active"], P["entry"]])
    return jp.solve(lambda P, b: P.mean(x * (P["event"] - jax.nn.sigmoid(x @ b))[:, None]), P, jnp.zeros(3))


def _cox(P: jp.Measure) -> Any:
    def score(P: jp.Measure, b: Any) -> Any:
        weight = jnp.exp(b * P["active"])
        return P.mean(P["event"] * (P["active"] - jp.at_risk(P, P["active"] * weight) / jp.at_risk(P, weight)))

    return jnp.exp(jp.solve(score, P, 0.0))
