"""Calls whose results were recorded with commit 9c57a86 and jax 0.10.2. Never regenerate results_of_9c57a86.npz.

Each case uses only that release's public names. Every rule here reaches its counts.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxplat as jp
from tests.designs_for_tests import MIX, binary, small
from tests.released.cases import by_hand
from tests.trials_for_tests import as_trial, platform

WINDOWS = [{"end": 4, "per_arm": 60, "arms": ["A"], "strata": MIX}, {"end": 10, "per_arm": 100, "strata": MIX}]
CONTINUOUS = jp.Design(
    outcome="continuous",
    delay=0.5,
    arms={"A": 0.5, "B": 0.1},
    strata={"low": {"mean": 1, "sd": 1}, "high": {"mean": 2, "sd": 1.5}},
    windows=WINDOWS,
)
ORDINAL = jp.Design(
    outcome="ordinal",
    arms={"A": 1.8, "B": 1.1},
    strata={"low": {"probabilities": [0.2, 0.5, 0.3]}, "high": {"probabilities": [0.4, 0.4, 0.2]}},
    windows=WINDOWS,
)
LOOKS = jp.Monitoring(jp.log_rank, events=[60, 120, 180], futility=[-0.5, 0.5])


def with_a_column(key, arm, window, stratum, entry):
    x, noise = jax.random.normal(key, (2, len(arm)), jnp.float64)
    return {"outcome": 0.3 * (arm > 0) + x + noise, "x": x}


def with_columns(frame):
    rng = np.random.default_rng(1)
    return frame.assign(
        x=frame.time / 10 + rng.normal(size=len(frame)),
        site=rng.choice(["north", "south", "west"], len(frame)),
        y=(frame.arm != "control") + frame.time / 5 + rng.normal(size=len(frame)),
        p=np.where(frame.window == 2, 0.25, 1 / 3),
        could=(frame.arm == "B") | (rng.random(len(frame)) < 0.7),
        home=frame.index % 45,
    )


def primary():
    tied, untied = as_trial(platform(tied=True)), as_trial(platform())
    numbers, levels = CONTINUOUS.sample(1), ORDINAL.sample(1)
    return {
        "hazard ratio": jp.hazard_ratio(untied),
        "efron": jp.hazard_ratio(tied, by="stratum"),
        "breslow": jp.hazard_ratio(tied, adjust=False, ties="breslow"),
        "log-rank": jp.log_rank(tied, multiplicity="dunnett"),
        "weighted log-rank": jp.log_rank(untied, weight=lambda s: 1 - s, multiplicity="holm"),
        "odds": jp.odds_ratio(tied, [5, 10]),
        "later event": jp.win_probability(tied, 10),
        "median time": jp.quantile_difference(untied, 0.25),
        "means": jp.mean_difference(numbers),
        "medians": jp.quantile_difference(numbers),
        "higher outcome": jp.win_probability(numbers),
        "proportional odds": jp.odds_ratio(levels),
        "subgroups": jp.subgroups(untied, "stratum", jp.hazard_ratio),
    }


def covariates():
    frame = with_columns(platform())
    adjusted = as_trial(frame, baseline=["x", "site"])
    numbers = as_trial(frame, time=None, event=None, outcome="y", baseline="x")
    return {
        "baseline": jp.relative_risk(adjusted, [5, 10]),
        "baseline by": jp.hazard_ratio(adjusted, by="stratum"),
        "baseline influence": jp.mean_difference(numbers).influence[::25],
        "own": jp.compare(adjusted, by_hand, 10, scale="log"),
        "known": jp.relative_risk(as_trial(frame, probabilities="p", baseline="x"), 10),
        "estimated": jp.hazard_ratio(as_trial(frame, probabilities="estimated")),
        "eligible": jp.risk_difference(as_trial(frame, eligible={"B": "could"}), 10),
        "clustered log-rank": jp.log_rank(as_trial(frame, cluster="home")),
        "doubly robust": jp.relative_risk(adjusted, 10, model=jp.models.cox(8)),
        "doubly robust mean": jp.restricted_mean_difference(adjusted, 10, model=jp.models.cox(8)),
    }


def contrasts():
    rr = jp.relative_risk(as_trial(platform(per_cell=200)), [5, 10])
    gap = jp.Contrast(lambda a, b: jnp.abs(a - b))
    means = jp.Estimate.from_moments([3.0, 2.0], np.diag([0.09, 0.04]), arms=["A", "B"], scale="linear")
    with_none = pd.DataFrame({"arm": list("ccAABB"), "ill": [1, 0] * 3, "n": [30, 470, 0, 500, 9, 491]})
    few = jp.relative_risk(jp.Trial.from_frame(with_none, arm="arm", control="c", event="ill", counts="n"))
    return {
        "profile": rr.pairwise("difference").to_frame(interval="profile"),
        "efficacy ratio": rr.contrast("efficacy-ratio", "C"),
        "unranked": rr.contrast(gap, "C"),
        "ratio of means": means.contrast(jp.Contrast(lambda a, b: a / b), "A").to_frame()[["lower", "upper"]],
        "over time": rr.contrast("ratio", 10, 5, over="time"),
        "tolerance": jp.noninferiority(rr, "C", tolerance=(0.6, 0.45), contrast=jp.contrasts.box_cox(0.5)),
        "curved": jp.noninferiority(rr, "C", 0.2, method="likelihood-ratio", contrast=lambda a, b: a**2 - b**2),
        "versus best": rr.versus_best(),
        "ranks": jp.ranks(rr),
        "winner": jp.winner(rr),
        "dunnett": jp.superiority(rr, 0.9, multiplicity="dunnett"),
        "wald": (jp.wald_test(rr), jp.wald_test(rr, 0.7, "max")),
        "no events": (few, few.pairwise("difference"), jp.superiority(few), jp.winner(few)),
    }


def looks():
    trial = small().sample(4)
    estimated = jp.Monitoring(jp.hazard_ratio, events=[60, 120], efficacy=jp.spending.pocock, correlation="estimated")
    reports = [jp.monitor(trial, rule) for rule in (LOOKS, estimated)]
    study = jp.simulate(small(), jp.hazard_ratio, 6, seed=2, monitoring=LOOKS)
    return {
        "boundaries": jp.boundaries([0.3, 0.7, 1], futility=jp.spending.hwang_shih_decani(-2), power=0.9),
        "reports": tuple((report.to_frame(), report.final()) for report in reports),
        "study": (study.replicates("monitoring"), study.replicates("result"), study.overall("monitoring")),
        "sample": small().sample(2, 1, monitoring=LOOKS).to_frame()[::9],
    }


def _of_means(trial):
    means = jp.mean_difference(trial)
    return {"means": means, "test": jp.superiority(means, better="higher"), "winner": jp.winner(means, better="higher")}


def studies():
    own = jp.Design(arms={"A": {}, "B": {}}, windows=[{"per_arm": 80}], generate=with_a_column, baseline=["x"])
    found = {
        "continuous": jp.simulate(CONTINUOUS, _of_means, 6, seed=2),
        "generated": jp.simulate(own, jp.mean_difference, 6, seed=2),
        "ordinal": jp.simulate(ORDINAL, jp.odds_ratio, 6, seed=2),
    }
    return {name: {n: (study.replicates(n), study.summary(n)) for n in study.names} for name, study in found.items()}


def _tests(trial):
    hr = jp.hazard_ratio(trial)
    return {
        "hr": hr,
        "log-rank": jp.log_rank(trial),
        "dunnett": jp.superiority(hr, 0.85, multiplicity="dunnett"),
        "max": jp.wald_test(hr, 0.6, "max"),
        "best": jp.best_arms(hr),
    }


def _of_risks(trial):
    return jp.superiority(jp.relative_risk(trial))


def plans():
    return {
        "tests": dict(jp.expected(small(), _tests)),
        "rule": jp.expected(small(), None, monitoring=LOOKS)["monitoring"].to_frame(),
        "size": jp.sample_size(binary({"A": 0.6}), _of_risks, power=0.9).participants,
    }


CASES = [primary, covariates, contrasts, looks, studies, plans]
