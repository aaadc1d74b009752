"""Do plans made without simulation agree with simulation?"""

from __future__ import annotations

import functools
from typing import Any

import pandas as pd

import jaxplat as jp

from ...report.exhibits import Exhibits


def planning(replicates: int, seed: int) -> Exhibits:
    of_vaccines = functools.partial(_analysis, [3, 6], "V7", [0.1, 0.2, 0.3], threshold=0.7)
    of_recovery = functools.partial(_analysis, None, "A", [1.05, 1.1, 1.2], contrast="ratio", better="higher")
    of_waning = functools.partial(_analysis, [4, 8], "A", [1.2, 1.5, 1.8], contrast="ratio")
    cases = {
        "ten vaccines": (jp.designs.ten_vaccines(), of_vaccines),
        "as described": (jp.designs.ten_vaccines(True), of_vaccines),
        "binary, randomized": (_recovery(), functools.partial(of_recovery, threshold=1)),
        "waning, competing, event-driven": (_waning(), of_waning),
    }
    for events in (60, 120, 200):
        margins = [round(share * (60 / events) ** 0.5, 3) for share in (0.05, 0.1, 0.2, 0.3)]
        cases[f"three arms, {events} events an arm"] = (
            _three_arms(events),
            functools.partial(_analysis, None, "A", margins),
        )
    rows = []
    for name, (design, analysis) in cases.items():
        plan, study = jp.expected(design, analysis), jp.simulate(design, analysis, replicates, seed)
        rr, test = study.summary("rr"), study.summary("test")
        errors = [(plan["rr"].std_error / rr[figure] - 1).abs().max() for figure in ("empirical_se", "mean_se")]
        rows.append((name, design.participants, *errors, (plan["test"].power - test.rejection_rate).abs().max()))
    table = pd.DataFrame(rows, columns=["design", "participants", "against_empirical_se", "against_mean_se", "power"])
    caption = "The largest gap between expected and simulate: relative for standard errors, absolute for power"
    return Exhibits.of(table, caption)


def allocation(replicates: int, seed: int) -> Exhibits:
    analysis = functools.partial(jp.relative_risk, times=6)
    given = jp.designs.ten_vaccines()
    designs = {
        "as published": given,
        "same window totals": jp.optimize_allocation(given, analysis=analysis, window_totals=True),
        "free, floor 200": jp.optimize_allocation(given, analysis=analysis, floor=200),
    }
    rows = []
    for name, design in designs.items():
        planned = (jp.expected(design, analysis)["result"].std_error ** 2).mean()
        found = jp.simulate(design, analysis, replicates, seed).summary()
        controls = design.enrollment().iloc[0].sum()
        simulated = (found.empirical_se**2).mean()
        rows.append(
            (name, design.participants, controls, planned, simulated, found.coverage.min(), found.coverage.max())
        )
    columns = ["allocation", "participants", "controls", "planned", "simulated", "lowest_coverage", "highest_coverage"]
    caption = "Mean variance of the ten relative risks at month 6, before and after optimizing"
    sizes = designs["same window totals"].enrollment().reset_index()
    return Exhibits.of(pd.DataFrame(rows, columns=columns), caption, sizes=sizes)


def _analysis(times: Any, candidate: str, margins: list[float], trial: jp.Trial, **options: Any) -> dict[str, Any]:
    rr = jp.relative_risk(trial, times)
    return {"rr": rr, "test": jp.noninferiority(rr, candidate, margins, **options)}


def _three_arms(events: int) -> jp.Design:
    """The candidate expects this many events."""
    windows = [{"per_arm": 25 * events}]
    return jp.Design(
        outcome="binary", arms={"A": 0.4, "B": 0.5, "C": 0.6}, strata={"all": {"risk": 0.1}}, windows=windows
    )


def _recovery() -> jp.Design:
    mix = {"mild": 0.7, "severe": 0.3}
    return jp.Design(
        outcome="binary",
        allocation="randomized",
        arms={"A": 1.4, "B": 1.3, "C": 1.1},
        strata={"mild": {"risk": 0.55}, "severe": {"risk": 0.25}},
        windows=[{"per_arm": 150, "arms": ["A", "B"], "strata": mix}, {"per_arm": 200, "strata": mix}],
    )


def _waning() -> jp.Design:
    mix = {"young": 0.5, "old": 0.5}
    return jp.Design(
        arms={"A": {"hazard_ratio": [0.3, 0.7], "breaks": [4]}, "B": 0.5, "C": 0.8},
        strata={"young": {"rate": 0.02, "dropout": {"rate": 0.04}}, "old": {"rate": 0.05, "competing_rate": 0.02}},
        windows=[
            {"end": 4, "per_arm": 600, "control_size": 900, "strata": mix},
            {"end": 7, "per_arm": 400, "control_size": 600, "arms": ["A", "B"], "strata": mix},
        ],
        target_events=900,
    )
