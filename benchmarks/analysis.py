"""One ten-vaccine trial, from a DataFrame to the covariance of 10 arms at 2 times."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxplat as jp
from tests import closed_form

from .timing import medians, once, show

TIMES = [3, 6]
ROLES: dict[str, Any] = {
    "time": "time",
    "event": "event",
    "arm": "arm",
    "control": "placebo",
    "window": "window",
    "covariates": "stratum",
}


def trial_frame(seed: int = 1, factor: float = 1) -> pd.DataFrame:
    return jp.designs.ten_vaccines().scaled(factor).sample(seed).to_frame().drop(columns="entry")


def with_jaxplat(frame: pd.DataFrame) -> jp.Estimate:
    return jp.relative_risk(jp.Trial.from_frame(frame, **ROLES), TIMES)


def with_numpy(frame: pd.DataFrame) -> np.ndarray:
    influence = closed_form.relative_risks(frame, TIMES, control="placebo")[2]
    return influence.T @ influence / len(frame) ** 2


def from_r(script: str, package: str, given: pd.DataFrame | int) -> list[float] | None:
    """The numbers that a script beside this file prints. RSCRIPT_<PACKAGE> may name the R that has the package."""
    program = os.environ.get(f"RSCRIPT_{package.upper()}", "Rscript")
    probe = [program, "-e", f"library({package})"]
    if not shutil.which(program) or subprocess.run(probe, check=False, capture_output=True).returncode:
        print(f"R with its {package} package is absent, so it is not timed.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        argument = str(given if isinstance(given, int) else Path(folder) / "trial.csv")
        if not isinstance(given, int):
            given.to_csv(argument, index=False)
        return list(map(float, subprocess.check_output([program, Path(__file__).with_name(script), argument]).split()))


def seconds_in_r(frame: pd.DataFrame) -> float | None:
    """R's own clock, without its start or its reading of the file. Its answer must be ours."""
    if (printed := from_r("survfit.R", "survival", frame)) is None:
        return None
    seconds, *figures = printed
    ours = with_jaxplat(frame)
    np.testing.assert_allclose(figures, [*ours.value, *ours.std_error], rtol=1e-8)
    return seconds


def odds_ratio(arm: jp.Comparison, t: jax.Array) -> jax.Array:
    active, control = arm.standardize(lambda P: jp.risk(P, t))
    return active / (1 - active) * (1 - control) / control


def run() -> None:
    frame = trial_frame()
    text = frame.astype({"arm": object, "stratum": object, "window": int})
    show("first call, with compilation", f"{once(lambda: with_jaxplat(frame)):.2f} s")
    other = trial_frame(seed=2, factor=1.03)
    show("first call on another trial, 3% larger", f"{1e3 * once(lambda: with_jaxplat(other)):.1f} ms")
    np.testing.assert_allclose(
        np.sort(with_numpy(frame).ravel()), np.sort(with_jaxplat(frame).covariance.ravel()), atol=1e-15
    )
    r = seconds_in_r(frame)
    if r:
        show("R, survfit and residuals", f"{1e3 * r:.0f} ms")
    for name, each in (("categorical labels", frame), ("text labels", text)):
        ours, own, numpy = medians(
            lambda each=each: with_jaxplat(each),
            lambda each=each: jp.compare(jp.Trial.from_frame(each, **ROLES), odds_ratio, TIMES, scale="log"),
            lambda each=each: with_numpy(each),
            rounds=41,
        )
        against_r = f", {r / ours:.0f} times R" if r else ""
        show(f"{name}: NumPy closed form", f"{1e3 * numpy:.1f} ms")
        show(
            f"{name}: jaxplat, warm, with validation", f"{1e3 * ours:.1f} ms, {numpy / ours:.1f} times NumPy{against_r}"
        )
        show(f"{name}: a user's odds ratio", f"{1e3 * own:.1f} ms, {own / ours:.2f} of the built-in's time")
