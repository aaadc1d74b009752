"""Made-up trials, drawn with NumPy alone."""

import contextlib
import warnings

import jax
import numpy as np
import pandas as pd

import jaxplat as jp

SCHEDULE = {"A": [1, 2], "B": [2, 3], "C": [1, 2, 3]}
ROLES = {"time": "time", "event": "event", "arm": "arm", "control": "control", "window": "window"}


def platform(seed=0, per_cell=60, schedule=None, strata=2, hazard=0.08, tied=False):
    """Equal allocation in each window, with follow-up to 20."""
    rng = np.random.default_rng(seed)
    schedule = schedule or SCHEDULE
    windows = sorted({w for open_in in schedule.values() for w in open_in})
    cells = [("control", w, 1.0) for w in windows]
    cells += [(a, w, 0.9 - 0.6 * i / len(schedule)) for i, (a, open_in) in enumerate(schedule.items()) for w in open_in]
    arm, window, ratio = (np.repeat(column, per_cell) for column in zip(*cells, strict=True))
    stratum = rng.integers(strata, size=len(arm))
    onset = rng.exponential(1 / (hazard * ratio * (1 + stratum / strata)))
    dropout = np.minimum(rng.exponential(60, len(arm)), 20)
    if tied:
        onset, dropout = np.floor(onset), np.floor(dropout)
    columns = {"time": np.minimum(onset, dropout), "event": (onset <= dropout).astype(int), "arm": arm}
    return pd.DataFrame({**columns, "window": window, "stratum": np.char.add("z", stratum.astype(str))})


def as_trial(frame, **changes):
    return jp.Trial.from_frame(frame, **{**ROLES, "covariates": ["stratum"], **changes})


def binary(events, size, control="control"):
    """A one-window binary trial from {arm: events}."""
    rows = [(arm, ill, count if ill else size - count) for arm, count in events.items() for ill in (1, 0)]
    frame = pd.DataFrame(rows, columns=["arm", "event", "n"])
    return jp.Trial.from_frame(frame, arm="arm", event="event", control=control, counts="n")


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.AnalysisWarning)
        yield


@contextlib.contextmanager
def compilations():
    """A list of the names of the programs that XLA compiles inside."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_same(one, other, tolerance=1e-11):
    np.testing.assert_allclose(one.value, other.value, rtol=tolerance)
    np.testing.assert_allclose(one.covariance, other.covariance, rtol=tolerance, atol=tolerance * 1e-2)
