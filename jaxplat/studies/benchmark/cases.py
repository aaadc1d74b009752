"""The studies that are timed. Each is whole: draw, estimate, contrast and test."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ...design.analysis import Analysis
from ...design.design import Design
from ...designs import ten_vaccines
from ...estimands.risks import relative_risk
from ...inference.noninferiority.decision import noninferiority
from ...trials.trial import Trial


class Case(NamedTuple):
    scenarios: Callable[[], Mapping[Any, Design]]
    analysis: Analysis


def vaccine_analysis(trial: Trial) -> dict[str, Any]:
    rr = relative_risk(trial, times=[3, 6])
    test = noninferiority(rr, "V7", margin=[0.2, 0.3], threshold=0.7)
    return {"rr": rr, "ratio": rr.contrast("ratio", "V7"), "test": test}


def small_analysis(trial: Trial) -> dict[str, Any]:
    rr = relative_risk(trial, times=12)
    return {"rr": rr, "test": noninferiority(rr, "A", margin=0.3)}


def two_arms() -> Design:
    """Two active arms and a control, 600 participants in all."""
    return Design(
        arms={"A": 0.65, "B": 0.75},
        strata={"all": {"rate": 0.04}},
        windows=[{"end": 12.0, "per_arm": 200}],
        dropout={"rate": 0.005},
        cut=36.0,
    )


def three_arms() -> Design:
    """A platform of 2,250 participants whose third arm opens late."""
    return Design(
        arms={"A": 0.65, "B": 1.0, "C": 0.75},
        strata={"all": {"rate": 0.04}},
        windows=[{"end": 6.0, "per_arm": 150, "arms": ["A", "B"]}, {"end": 24.0, "per_arm": 450}],
        dropout={"rate": 0.005},
        cut=120.0,
    )


def fifty_scenarios() -> Mapping[Any, Design]:
    """Every scenario differs from the others in its numbers alone."""
    varied = {
        "arms.A.hazard_ratio": [0.5, 0.65, 0.8, 0.9, 1.0],
        "strata.all.rate": [0.03, 0.04],
        "dropout.rate": [0.005, 0.01],
        "cut": [30.0, 60.0, 120.0],
    }
    grid = three_arms().grid(varied)
    return {key: design for position, (key, design) in enumerate(grid.items()) if position % 6}


CASES = {
    "ten-vaccines": Case(lambda: {"only": ten_vaccines()}, vaccine_analysis),
    "two-arms": Case(lambda: {"only": two_arms()}, small_analysis),
    "grid": Case(fifty_scenarios, small_analysis),
}
