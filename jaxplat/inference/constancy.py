"""Constancy: is an arm's relative risk the same in each of its windows?"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.errors import InputError, between, listing
from ..base.labels import Rows
from ..compute.arrays import Array, float64, namespace
from ..compute.normal.basics import chi_squared_tail
from ..engine.request import Adjust
from ..estimands.risks import relative_risk
from ..results.flags import Flag, Note, flags_where, inherit, inherit_notes
from ..results.result import with_notes
from ..results.scales import on_own_scale
from ..trials.trial import Trial
from .hypothesis import HypothesisTest


@float64
def constancy_test(
    trial: Trial, times: Any = None, *, adjust: Adjust = True, curve: str = "kaplan-meier", alpha: float = 0.05
) -> HypothesisTest:
    """Test that each arm's relative risk is the same in all its windows, per arm and overall.

    It is a chi-squared test on the log relative risks per window, which `relative_risk(trial, times,
    by="window")` shows. The overall test, labelled "overall", allows for shared controls. A window with
    no estimate is left out, at the cost of a degree of freedom. Arms open in one window have no row.

    Args:
        trial: The data.
        times: One or more times since enrollment; left out for a binary outcome.
        adjust: The covariates to adjust for within each window.
        curve: "kaplan-meier" or "nelson-aalen".
        alpha: The level of the tests.

    Returns:
        A `HypothesisTest` with a row for each arm and time, whose frame has the degrees of freedom as `df`.

    >>> import jaxplat as jp
    >>> windows = [{"per_arm": 2000}, {"per_arm": 2000}]
    >>> arms, strata = {"A": {"by_window": [0.3, 0.9]}}, {"all": {"risk": 0.2}}
    >>> trial = jp.Design(outcome="binary", arms=arms, strata=strata, windows=windows).sample(seed=1)
    >>> constancy_test(trial).reject.tolist()
    [True, True]
    """
    alpha = between("alpha", alpha, 0, 1)
    per_window = relative_risk(trial, times, by="window", adjust=adjust, curve=curve)
    arm = np.array([trial.arms.index(label) for label in per_window.rows.column("arm")])
    moments = per_window.rows.levels("time") if "time" in per_window.rows.names else [None]
    at_time = (
        np.array([per_window.rows.find({"time": t}) for t in moments])
        if times is not None
        else np.arange(len(arm))[None]
    )
    arm = arm[at_time[0]]
    tested = np.flatnonzero(np.bincount(arm) > 1)
    if not tested.size:
        raise InputError("No arm is open in more than one window, so constancy cannot be tested.")

    members = [np.flatnonzero(arm == a) for a in tested] + [np.flatnonzero(np.isin(arm, tested))]
    log_ratio, covariance, usable, _ = on_own_scale(per_window)
    xp = namespace(log_ratio)
    parts = [heterogeneity(log_ratio, covariance, usable, at_time[:, rows], arm[rows]) for rows in members]
    statistic, freedom = (xp.stack(part, axis=1).ravel() for part in zip(*parts, strict=True))
    statistic = xp.where(freedom > 0, xp.maximum(statistic, 0.0), xp.nan)
    p_value = chi_squared_tail(statistic, xp.maximum(freedom, 1).astype(float))

    labels = [*(trial.arms[a] for a in tested), "overall"]
    rows = Rows(("arm",), tuple((label,) for label in labels))
    if times is not None:
        rows = Rows(("arm", "time"), tuple((label, t) for t in moments for label in labels))
    depends = np.array([np.isin(np.arange(len(per_window.rows)), now[m]) for now in at_time for m in members])
    flags = inherit(per_window.flags, depends) | flags_where({Flag.UNDEFINED: xp.isnan(statistic)})
    test = HypothesisTest(
        statistic=statistic,
        p_value=p_value,
        reject=p_value < alpha,
        flags=flags,
        rows=rows,
        name="Tests that relative risks are constant across windows",
        alpha=alpha,
        extras={"df": freedom},
    )

    def left_out() -> list[Note]:
        rows = [per_window.rows.describe(i) for i in np.flatnonzero(depends.any(axis=0) & ~usable)]
        text = f"The constancy test leaves out what has no estimate: {listing(rows, 5, quote=False)}."
        return [Note(text)] if rows else []

    return with_notes(test, lambda: inherit_notes(per_window.all_remarks(), depends), left_out)


def heterogeneity(
    value: Array, covariance: Array, usable: Array, rows: np.ndarray, arm: np.ndarray
) -> tuple[Array, Array]:
    """At each time, the generalized least-squares residual about one mean per arm, and its degrees of freedom."""
    xp = namespace(value)
    used = usable[rows]
    y = xp.where(used, value[rows], 0.0)[..., None]
    means = (used[..., None] & (arm[:, None] == np.unique(arm))).astype(float)
    both = used[:, :, None] & used[:, None]
    precision = xp.linalg.pinv(
        xp.where(both, covariance[rows[:, :, None], rows[:, None]], np.eye(len(arm))), hermitian=True
    )
    weighted = means.swapaxes(1, 2) @ precision
    residual = y - means @ xp.linalg.pinv(weighted @ means, hermitian=True) @ weighted @ y
    return (residual.swapaxes(1, 2) @ precision @ residual)[:, 0, 0], used.sum(axis=1) - means.any(axis=1).sum(axis=1)
