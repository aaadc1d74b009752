"""Do intervals cover: one at a time, all at once, with few events, and when risk drifts?"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pandas as pd

import jaxplat as jp

from ...report.exhibits import Exhibits


def coverage(replicates: int, seed: int) -> Exhibits:
    def ratios(trial: jp.Trial) -> jp.Estimate:
        return jp.relative_risk(trial, [3, 6]).contrast("ratio", "V7")

    designs = {cut: jp.designs.ten_vaccines().replace(cut=cut) for cut in (6, 9, 12, 18)}
    table = pd.concat(
        [jp.simulate(d, ratios, replicates, seed).summary().assign(cut=cut) for cut, d in designs.items()]
    )
    summary = table.groupby(["cut", "time"], as_index=False).agg(
        scenarios=("coverage", "size"),
        lowest=("coverage", "min"),
        highest=("coverage", "max"),
        mcse=("coverage_mcse", "max"),
        flagged_least=("flagged", "min"),
        flagged_most=("flagged", "max"),
    )
    caption = "Coverage of default intervals for V7 over each other vaccine, and the number of replicates flagged"
    return Exhibits.of(summary, caption, scenarios=table)


def simultaneous(replicates: int, seed: int) -> Exhibits:
    def families(trial: jp.Trial) -> dict[str, jp.Estimate]:
        rr = jp.relative_risk(trial, np.linspace(1, 6, 11))
        at_six = rr.sel(time=6)
        return {"ten arms": at_six, "all pairs": at_six.pairwise("ratio"), "V7's curve": rr.sel(arm="V7").efficacy()}

    study = jp.simulate(jp.designs.ten_vaccines(), families, replicates, seed, keep_covariance=True)
    rows = []
    for name in study.names:
        summary, single = study.summary(name, simultaneous=True), study.replicates(name)
        truth = np.tile(summary.truth, replicates)
        naive = ((single.lower <= truth) & (truth <= single.upper)).groupby(single.replicate).all().mean()
        rows.append((name, len(summary), summary.joint_coverage[0], summary.joint_coverage_mcse[0], naive))
    table = pd.DataFrame(rows, columns=["family", "intervals", "joint_coverage", "mcse", "without_adjustment"])
    return Exhibits.of(table, "Joint coverage of simultaneous intervals, in the ten-vaccine design")


def few_events(replicates: int, seed: int) -> Exhibits:
    """Arm A's relative risk is 0.3 and B's 0.2, so each test below stands on the boundary of its null."""

    def analysis(trial: jp.Trial) -> dict[str, Any]:
        rr = jp.relative_risk(trial, 6)
        results: dict[str, Any] = {"rr": rr}
        for interval in ("wald", "mover"):
            test = functools.partial(jp.noninferiority, interval=interval)
            results[f"threshold {interval}"] = test(rr.sel(arm="A"), "A", 0, threshold=0.3)
            results[f"ratio {interval}"] = test(rr, "A", 1.5, contrast="ratio")
            results[f"difference {interval}"] = test(rr, "A", 0.1)
        return results

    covered, sizes = [], []
    for events in (2, 3, 5, 10):
        # The hazard ratios are those that make the relative risks exact.
        rate = events / 0.2 / 3000 / 6
        ratios = {arm: float(np.log1p(rr * np.expm1(-6 * rate)) / (-6 * rate)) for arm, rr in (("A", 0.3), ("B", 0.2))}
        windows = [{"end": 1, "per_arm": 3000}]
        design = jp.Design(arms=ratios, strata={"all": {"rate": rate}}, windows=windows, dropout={"rate": 0.005}, cut=8)
        study = jp.simulate(design, analysis, replicates, seed)
        wald, mover = (study.summary("rr", interval=interval) for interval in ("wald", "mover"))
        covered += [
            (expected, mover.coverage[i], wald.coverage[i], mover.coverage_mcse[i], mover.failed[i])
            for i, expected in ((1, events), (0, 1.5 * events))
        ]
        for interval in ("mover", "wald"):
            rates = [
                study.summary(f"{test} {interval}").rejection_rate[0] for test in ("threshold", "ratio", "difference")
            ]
            sizes.append((f"{1.5 * events:g} and {events}", interval, *rates))
    tables = {
        "coverage": pd.DataFrame(sorted(covered), columns=["expected_events", "mover", "default", "mcse", "failed"]),
        "size": pd.DataFrame(sizes, columns=["expected_events", "interval", "threshold", "ratio", "difference"]),
    }
    captions = {
        "coverage": "Coverage of a relative risk, by the events expected in the active arm",
        "size": "Size of noninferiority tests at a nominal 0.025, by the events expected in the two active arms",
    }
    return Exhibits(tables, captions)


def drift(replicates: int, seed: int) -> Exhibits:
    def analysis(trial: jp.Trial) -> dict[str, jp.Estimate]:
        return {
            "pooled": jp.relative_risk(trial, 3),
            "adjusted for window": jp.relative_risk(trial, 3, adjust=["window"]),
            "estimated probabilities": jp.relative_risk(trial.with_estimated_probabilities(), 3),
        }

    design = jp.Design(
        arms={"A": 0.5},
        clock="calendar",
        strata={"all": {"breaks": [5], "rates": [0.01, 0.04]}},
        windows=[
            {"end": 1, "per_arm": 3000, "control_size": 1500},
            {"start": 5, "end": 6, "per_arm": 1500, "control_size": 3000},
        ],
        cut=12,
    )
    study = jp.simulate(design, analysis, replicates, seed)
    # The pooled estimand is itself confounded, so both are judged against the standardized one.
    truth, rows = study.summary("adjusted for window").truth[0], []
    for name in study.names:
        each = study.replicates(name)
        covers = ((each.lower <= truth) & (truth <= each.upper)).mean()
        warned = ((study[name].flags & jp.Flag.UNEVEN_ALLOCATION) != 0).mean()
        rows.append((name, truth, each.estimate.mean() - truth, each.estimate.sem(), covers, warned))
    table = pd.DataFrame(rows, columns=["analysis", "truth", "bias", "bias_mcse", "coverage", "warned"])
    caption = "The hazard rises fourfold while allocation goes from 2:1 to 1:2"
    return Exhibits.of(table, caption)
