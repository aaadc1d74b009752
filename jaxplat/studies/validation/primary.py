"""Do the primary estimands cover, does Dunnett's test keep its error, and is the log-rank test's power as planned?"""

from __future__ import annotations

from typing import Any

import pandas as pd

import jaxplat as jp

from ...report.exhibits import Exhibits

_MIX = {"low": 0.6, "high": 0.4}


def staggered(effects: tuple[float, ...], strata: dict[str, Any], **fields: Any) -> jp.Design:
    """Three arms of 300 to 450, of which one leaves early and one joins late."""
    opened = (["A", "B"], ["A", "B", "C"], ["B", "C"])
    windows = [{"end": 3 * w, "per_arm": 150, "arms": arms, "strata": _MIX} for w, arms in enumerate(opened, start=1)]
    return jp.Design(arms=dict(zip("ABC", effects, strict=True)), strata=strata, windows=windows, **fields)


def survival_design(effects: tuple[float, ...] = (0.7, 0.8, 1.0)) -> jp.Design:
    return staggered(effects, {"low": {"rate": 0.05}, "high": {"rate": 0.1}}, cut=36, dropout={"rate": 0.005})


def estimands(replicates: int, seed: int) -> Exhibits:
    def of_times(trial: jp.Trial) -> dict[str, Any]:
        return {
            "hazard ratio": jp.hazard_ratio(trial),
            "odds ratio": jp.odds_ratio(trial, 12),
            "win probability": jp.win_probability(trial, 12),
            "median": jp.quantile_difference(trial),
        }

    def of_numbers(trial: jp.Trial) -> dict[str, Any]:
        return {
            "mean difference": jp.mean_difference(trial),
            "win probability": jp.win_probability(trial),
            "lower quartile": jp.quantile_difference(trial, 0.25),
        }

    def of_levels(trial: jp.Trial) -> dict[str, Any]:
        return {"odds ratio": jp.odds_ratio(trial), "win probability": jp.win_probability(trial)}

    means = {"low": {"mean": 0, "sd": 1}, "high": {"mean": 1, "sd": 1.5}}
    shares = {"low": {"probabilities": [0.1, 0.2, 0.4, 0.3]}, "high": {"probabilities": [0.3, 0.3, 0.3, 0.1]}}
    cases = {
        "time-to-event": (survival_design(), of_times),
        "continuous": (staggered((0.4, 0.2, 0.0), means, outcome="continuous"), of_numbers),
        "ordinal": (staggered((2.0, 1.4, 1.0), shares, outcome="ordinal"), of_levels),
    }
    rows = []
    for outcome, (design, analysis) in cases.items():
        # Randomized sizes and strata are what the standard errors describe.
        study = jp.simulate(design.replace(allocation="randomized"), analysis, replicates, seed)
        for name in study.names:
            found = study.summary(name)
            rows.append((outcome, name, found.coverage.min(), found.coverage.max(), found.failed.sum()))
    table = pd.DataFrame(rows, columns=["outcome", "estimand", "lowest_coverage", "highest_coverage", "failed"])
    return Exhibits.of(table, "Coverage of 95% intervals, over the three arms of a staggered platform")


def log_rank(replicates: int, seed: int) -> Exhibits:
    def analysis(trial: jp.Trial) -> dict[str, Any]:
        tests = {f"log-rank, {name}": jp.log_rank(trial, multiplicity=name) for name in ("none", "holm", "dunnett")}
        return tests | {"hazard ratio, dunnett": jp.superiority(jp.hazard_ratio(trial), multiplicity="dunnett")}

    designs = {"null": survival_design((1.0, 1.0, 1.0)), "effects": survival_design((0.75, 0.85, 0.8))}
    studies, plan = jp.simulate(designs, analysis, replicates, seed), jp.expected(designs["effects"], analysis)
    rows = [
        {
            "test": name,
            **studies["null"].overall(name)[["familywise_error", "familywise_error_mcse"]].iloc[0],
            "largest_power_gap": (plan[name].power - studies["effects"].summary(name).rejection_rate).abs().max(),
        }
        for name in plan
    ]
    caption = "Family-wise error under the global null at a nominal 0.025; and planned against simulated power"
    return Exhibits.of(pd.DataFrame(rows), caption)
