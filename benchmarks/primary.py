"""Hazard ratios against R's coxph, log-rank looks against rpact, and the cost of covariates."""

import warnings

import numpy as np
import pandas as pd

import jaxplat as jp

from .analysis import ROLES, from_r, trial_frame
from .timing import in_fresh_process, medians, once, show

TWO_ARMS = jp.Design(
    arms={"A": 0.7},
    strata={"all": {"rate": 0.057762265}},
    windows=[{"end": 12, "per_arm": 500}],
    dropout={"rate": 0.001},
    cut=60,
)
THREE_LOOKS = jp.Monitoring(jp.log_rank, events=[120, 240, 360])
PLATFORM_LOOKS = jp.Monitoring(jp.log_rank, events=[80, 160, 240], futility=[0, 0.5])
COLUMNS = [f"x{number}" for number in range(1, 6)]


def hazard_ratios() -> None:
    exact = trial_frame()
    for name, frame in {
        "distinct times": exact,
        "times in whole days": exact.assign(time=np.ceil(exact.time * 30.4)),
    }.items():

        def ours(frame: pd.DataFrame = frame) -> jp.Estimate:
            return jp.hazard_ratio(jp.Trial.from_frame(frame, **ROLES))

        found, r = ours(), from_r("coxph.R", "survival", frame)
        (seconds,) = medians(ours, rounds=30)
        if r:
            np.testing.assert_allclose(r[1:], [*np.log(found.value), *(found.std_error / found.value)], rtol=1e-5)
        against = f"; R {1e3 * r[0]:.0f} ms, {r[0] / seconds:.1f} times as long" if r else ""
        show(f"ten hazard ratios, {name}", f"{1e3 * seconds:.1f} ms{against}")


def seconds_each(design: jp.Design, analysis: object, rule: jp.Monitoring | None, replicates: int) -> float:
    def study(count: int) -> jp.Study:
        return jp.simulate(design, analysis, count, 1, monitoring=rule, progress=False)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.AnalysisWarning)
        study(1)
        return float(np.median([once(lambda: study(replicates)) for _ in range(3)])) / replicates


def looks() -> None:
    one = seconds_each(TWO_ARMS.replace(target_events=360), jp.log_rank, None, 20_000)
    r = from_r("rpact.R", "rpact", 5000)
    three = seconds_each(TWO_ARMS, None, THREE_LOOKS, 20_000)
    against = (
        [
            f"; rpact {1e3 * r[0]:.3f} ms, so {one / r[0]:.2f} of its time",
            f"; rpact {1e3 * r[2]:.3f} ms, {r[2] / three:.2f} times as long",
        ]
        if r
        else ["", ""]
    )
    show("one log-rank look", f"{1e3 * one:.3f} ms{against[0]}")
    show("three looks", f"{1e3 * three:.3f} ms{against[1]}")
    imports = "from benchmarks.primary import *\n"
    _, peak = in_fresh_process(f"{imports}jp.simulate(TWO_ARMS, None, 100_000, monitoring=THREE_LOOKS, progress=False)")
    show("peak memory, 100,000 replicates of three looks", f"{peak:.2f} GB")


def with_columns(factor: float) -> pd.DataFrame:
    frame = trial_frame(factor=factor)
    return frame.assign(**dict(zip(COLUMNS, np.random.default_rng(1).normal(size=(5, len(frame))), strict=True)))


def doubly_robust_seconds(factor: float) -> float:
    trial = jp.Trial.from_frame(with_columns(factor), **ROLES, baseline=COLUMNS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.AnalysisWarning)
        return min(once(lambda: jp.relative_risk(trial, 6, model=jp.models.cox())) for _ in range(2))


def covariates() -> None:
    code = "from benchmarks.primary import *\nprint(doubly_robust_seconds({}))"
    (small, _), (large, peak) = (
        (float(words[0]), peak) for words, peak in (in_fresh_process(code.format(x)) for x in (0.1, 1))
    )
    growth = f"{large / small:.1f} times, where n log n gives {10 * np.log(40_400) / np.log(4040):.1f}"
    show("doubly robust, 4,040 and 40,400 rows", f"{small:.2f} s and {large:.2f} s: {growth}; peak {peak:.2f} GB")
