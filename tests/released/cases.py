"""Calls whose results were recorded with release 0.1.0 and jax 0.10.2, in results.npz. Never regenerate that file.

Each case uses only that release's public names, and returns anything that `figures` can flatten.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxplat as jp
from tests.designs_for_tests import MIX, analysis, binary, small
from tests.trials_for_tests import as_trial, platform

PIECES = {"low": {"breaks": [1.5, 4], "rates": [0.3, 0.0, 0.1]}, "high": {"breaks": [1], "rates": [0.1, 0.5]}}
WANING = {"A": {"hazard_ratio": [0.2, 0.9], "breaks": [2]}, "B": 0.7}
RIVALS = {
    "low": {"rate": 0.05, "dropout": {"uniform": 20}},
    "high": {"rate": 0.12, "competing_rate": 0.04},
}


def weibull(key, arm, window, stratum, entry):
    return (jax.random.exponential(key, arm.shape) / jnp.array([0.02, 0.01, 0.015])[arm] / (1 + stratum)) ** 0.5


DESIGNS = {
    "plain": small(),
    "early cut": small(cut=2.5),
    "event-driven": small(cut=None, target_events=200),
    "event-driven or cut": small(cut=6, target_events=250, allocation="randomized"),
    "calendar": small(strata=PIECES, clock="calendar", dropout={"uniform": 30}),
    "waning": small(strata=PIECES, arms=WANING, clock="calendar", dropout=None),
    "competing": small(strata=RIVALS, arms={"A": {"by_window": [0.3, 0.6], "competing_hazard_ratio": 2}, "B": 0.7}),
    "separate": small().separate_trials(),
    "binary": binary({"A": 0.5, "B": 0.8}, per_arm=400),
    "binary in strata": jp.Design(
        outcome="binary",
        allocation="randomized",
        arms={"A": 1.4, "B": {"by_window": [1, 0.7]}},
        strata={"low": {"risk": 0.2}, "high": {"risk": 0.5}},
        windows=[{"per_arm": 150, "arms": ["A"], "strata": MIX}, {"per_arm": 200, "strata": MIX}],
    ),
    "own times": small(arms={"A": {}, "B": {}}, strata={"low": {}, "high": {}}, event_times=weibull),
}


def by_hand(arm, t):
    P = arm.measure
    return jp.risk(P.given(active=True), t) / jp.risk(P.given(active=False), t)


def cox(arm, t):
    x = arm.measure["active"]

    def score(P, b):
        weight = jnp.exp(b * x)
        return P.mean(P["event"] * (x - jp.at_risk(P, x * weight) / jp.at_risk(P, weight)))

    return jp.solve(score, arm.measure, 0.0)


def samples():
    drawn = {name: design.sample(3, 5).to_frame()[::7] for name, design in DESIGNS.items()}
    return drawn | {"ten vaccines": jp.designs.ten_vaccines().sample(2**40 + 1, 2**31 + 7).to_frame()[::200]}


def estimands():
    frame = platform(tied=True)
    trial = as_trial(frame.assign(n=1 + frame.index % 3), counts="n")
    names = ("relative_risk", "risk_difference", "cumulative_hazard_ratio", "restricted_mean_difference")
    return {name: getattr(jp, name)(trial, [5, 10]) for name in names} | {
        "by": jp.relative_risk(trial, 10, by="window", curve="nelson-aalen"),
        "risks": jp.adjusted_risk(trial, 10, adjust=["window", "stratum"]),
        "counts": jp.event_counts(trial, [5, 10], by="stratum"),
        "by hand": jp.compare(trial, by_hand, [5, 10], scale="log"),
        "cox": jp.compare(trial, cox, 10, by="stratum"),
        "clustered": jp.relative_risk(as_trial(frame.assign(home=frame.index % 50), cluster="home"), 10),
        "competing": jp.relative_risk(DESIGNS["competing"].sample(1), 6),
        "influence": jp.relative_risk(trial, 10).influence[::20],
        "measure": jp.estimate(lambda P: jp.restricted_mean(P.given(arm="A"), [5, 10]), trial.measure()),
    }


def inference():
    trial = as_trial(platform(per_cell=200))
    rr = jp.relative_risk(trial, [5, 10])
    return {
        "contrast": rr.contrast("ratio", "C").to_frame(simultaneous=True),
        "own contrast": rr.pairwise(lambda a, b: jnp.sqrt(a) - jnp.sqrt(b)),
        "mover": rr.efficacy().to_frame(0.9, interval="mover"),
        "intersection": jp.noninferiority(rr, "C", [0.05, 0.2], 0.9),
        "mover test": jp.noninferiority(rr, "C", 1.2, 0.9, contrast="ratio", interval="mover"),
        "likelihood ratio": jp.noninferiority(rr, "B", 0.5, 1.2, method="likelihood-ratio"),
        "best": jp.best_arms(rr),
        "constancy": jp.constancy_test(trial, 10),
        "carved": jp.carve(as_trial(platform(0, 100, dict.fromkeys("AB", (1, 2, 3, 4)))), 160, 0.3, 1)
        .analyze(lambda trial: jp.relative_risk(trial, 10, adjust=False))
        .std_error,
    }


def _simulated(name, function=analysis):
    study = jp.simulate(DESIGNS[name], function, 6, seed=2)
    return {n: (study[n], study.summary(n)) for n in study.names} | {"participants": study.participants}


def simulations():
    return {name: _simulated(name) for name in ("plain", "event-driven or cut", "waning", "competing")}


def other_simulations():
    return {
        "binary": _simulated("binary in strata", jp.relative_risk),
        "early cut": _simulated("early cut", lambda trial: jp.compare(trial, by_hand, 1.0, adjust=False)),
        "own times": _simulated("own times", lambda trial: jp.risk_difference(trial, 6, by="stratum")),
    }


def plans():
    found = {name: jp.expected(DESIGNS[name], analysis) for name in ("plain", "event-driven", "waning", "competing")}
    return {name: (dict(plan), plan.events) for name, plan in found.items()} | {
        "size": jp.sample_size(small(), analysis, power=0.8, rows={"time": 3, "margin": 1.0}).participants,
        "allocation": jp.optimize_allocation(DESIGNS["binary"]).enrollment(),
        "efficiency": jp.efficiency(small(), "ratio", 6).to_frame(),
    }


CASES = [samples, estimands, inference, simulations, other_simulations, plans]


def figures(result, name):
    """Every number of a result, as flat arrays by name."""
    if isinstance(result, dict | tuple):
        items = result.items() if isinstance(result, dict) else enumerate(result)
        return {key: x for label, item in items for key, x in figures(item, f"{name}/{label}").items()}
    if isinstance(result, pd.DataFrame):
        labels = {c: result[c].cat.codes for c in result.select_dtypes("category")}
        return figures(dict(result.select_dtypes(["number", "bool"]).items()) | labels, name)
    if hasattr(result, "to_frame") and not isinstance(result, pd.Series):
        extras = {key: getattr(result, key) for key in ("flags", "covariance") if hasattr(result, key)}
        return figures(result.to_frame(), name) | figures(extras, name)
    return {name: np.asarray(result, float)}
