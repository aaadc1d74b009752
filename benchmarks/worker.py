"""Runs a task for each line of input, and prints its seconds. It uses only what every release has, where both run."""

import functools
import json
import sys
import time
import warnings
from typing import Any

import jaxplat as jp


def given(arm: jp.Comparison, t: Any) -> Any:
    return jp.risk(arm.measure.given(active=True), t) / jp.risk(arm.measure.given(active=False), t)


def with_tests(rr: jp.Estimate) -> dict[str, Any]:
    return {"rr": rr, "ratio": rr.contrast("ratio", "V7"), "test": jp.noninferiority(rr, "V7", [0.2, 0.3], 0.7)}


def built_in(trial: jp.Trial) -> dict[str, Any]:
    return with_tests(jp.relative_risk(trial, [3, 6]))


def users_own(trial: jp.Trial) -> dict[str, Any]:
    return with_tests(jp.compare(trial, given, [3, 6], scale="log"))


def small(trial: jp.Trial) -> dict[str, Any]:
    rr = jp.relative_risk(trial, 12)
    return {"rr": rr, "test": jp.noninferiority(rr, "A", 0.3)}


def vaccines(replicates: int, own: bool = False, **changes: Any) -> None:
    jp.simulate(
        jp.designs.ten_vaccines().replace(**changes), users_own if own else built_in, replicates, 1, progress=False
    )


def odds_ratio(arm: jp.Comparison, t: Any) -> Any:
    active, control = arm.standardize(lambda P: jp.risk(P, t))
    return active / (1 - active) * (1 - control) / control


@functools.cache
def one_trial() -> Any:
    return jp.designs.ten_vaccines().sample(1).to_frame().drop(columns="entry")


def analyses(replicates: int, own: bool = False) -> None:
    roles = {name: name for name in ("time", "event", "arm", "window")}
    for _ in range(replicates):
        trial = jp.Trial.from_frame(one_trial(), **roles, control="placebo", covariates="stratum")
        jp.compare(trial, odds_ratio, [3, 6], scale="log") if own else jp.relative_risk(trial, [3, 6])


def plan() -> None:
    jp.expected(jp.designs.ten_vaccines(), built_in)


def together(designs: list[dict[str, Any]], replicates: int) -> None:
    jp.simulate({i: jp.Design(**fields) for i, fields in enumerate(designs)}, small, replicates, 1, progress=False)


def one_by_one(designs: list[dict[str, Any]], replicates: int) -> None:
    for fields in designs:
        jp.simulate(jp.Design(**fields), small, replicates, 1, progress=False)


def enable_cache(folder: str) -> None:
    jp.enable_cache(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jp.AnalysisWarning)
    tasks = {task.__name__: task for task in (vaccines, analyses, plan, together, one_by_one, enable_cache)}
    for name, arguments in map(json.loads, sys.stdin):
        began = time.perf_counter()
        tasks[name](**arguments)
        print(time.perf_counter() - began, flush=True)
