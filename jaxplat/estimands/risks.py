"""Comparisons of risks and of event-free time. Each is a few lines that a user could have given to `compare`."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

import jaxplat as jp

from .arguments import Adjust, Array, require_follow_up
from .augmented import CoxModels, doubly_robust, needs_model

_RELATIVE_RISK = jp.Quantity("relative risk", "log", null=1.0, better="lower", ratio_of_risks=True)
_HAZARD_RATIO = jp.Quantity("cumulative-hazard ratio", "log", null=1.0, better="lower")
_RISK = jp.Quantity("adjusted risk", lowest=0.0, highest=1.0)
_RISK_DIFFERENCE = jp.Quantity("risk difference", null=0.0, better="lower", lowest=-1.0, highest=1.0)
_TIME_GAINED = jp.Quantity("restricted-mean difference", null=0.0, lowest=-1.0, highest=1.0, per_time=True)

_ratio, _difference = jp.pure(operator.truediv), jp.pure(operator.sub)


@jp.pure
def _both(active: Array, control: Array) -> dict[str, Array]:
    return {"active": active, "control": control}


@jp.pure
def _of_risks(arm: jp.Comparison, t: Array, *, combine: Callable[[Array, Array], Any], curve: str) -> Any:
    return combine(*arm.standardize(lambda P: jp.risk(P, t, curve)))


@jp.pure
def _time_gained(arm: jp.Comparison, t: Array) -> Array:
    active, control = arm.standardize(lambda P: jp.restricted_mean(P, t))
    return active - control


@jp.pure
def _ratio_of_logs(arm: jp.Comparison, t: Array, *, curve: str) -> Array:
    active, control = arm.standardize(lambda P: 1 - jp.survival(P, t, curve))
    return jnp.log1p(-active) / jnp.log1p(-control)


def _compare_risks(
    trial: jp.Trial, times: Any, combine: Any, curve: str, model: CoxModels | None, **options: Any
) -> jp.Estimate:
    """`combine` of the arm's risk and the controls'."""
    if not needs_model(trial, model):
        return jp.compare(
            trial, functools.partial(_of_risks, combine=combine, curve=curve), times, check=False, **options
        )
    if curve != "kaplan-meier":
        raise jp.InputError("With model= the curves are those of the working models; leave curve= out.")
    return doubly_robust(trial, times, combine, model, of_time=False, **options)


def relative_risk(
    trial: jp.Trial,
    times: Any = None,
    *,
    by: str | None = None,
    adjust: Adjust = True,
    curve: str = "kaplan-meier",
    model: CoxModels | None = None,
) -> jp.Estimate:
    """Each arm's risk over that of its concurrent controls, both standardized over the strata.

    A side's risk is sum_z F(t | z) p(z), where F is one minus its survival curve in stratum z, and p(z) is that
    stratum's share of everyone enrolled in the arm's windows.

    Args:
        trial: The data.
        times: One or more times since enrollment; left out for a binary outcome.
        by: A covariate, or the window, to report each level of.
        adjust: True (all covariates and baseline columns), False, or a list of names, which may include the window.
        curve: "kaplan-meier" or "nelson-aalen".
        model: `jp.models.cox()` gives doubly robust risks, for censoring that depends on the baseline columns.

    Returns:
        An `Estimate` with a row for each arm, time and level of `by`. Its intervals are on the log scale.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [20, 980, 80, 920]})
    >>> trial = jp.Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")
    >>> relative_risk(trial).value.round(6)
    array([0.25])
    """
    return _compare_risks(trial, times, _ratio, curve, model, by=by, adjust=adjust, quantity=_RELATIVE_RISK)


def adjusted_risk(
    trial: jp.Trial,
    times: Any = None,
    *,
    by: str | None = None,
    adjust: Adjust = True,
    curve: str = "kaplan-meier",
    model: CoxModels | None = None,
) -> jp.Estimate:
    """The two standardized risks behind each relative risk.

    Args:
        trial: The data.
        times, by, adjust, curve, model: As for `relative_risk`.

    Returns:
        An `Estimate` with two rows where `relative_risk` has one, labelled by `side`: "active" and "control".
        For risks near 0 or 1, ask its `to_frame` for `scale="logit"`.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [20, 980, 80, 920]})
    >>> adjusted_risk(jp.Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")).value.round(6)
    array([0.02, 0.08])
    """
    return _compare_risks(trial, times, _both, curve, model, by=by, adjust=adjust, quantity=_RISK, terms="side")


def risk_difference(
    trial: jp.Trial,
    times: Any = None,
    *,
    by: str | None = None,
    adjust: Adjust = True,
    curve: str = "kaplan-meier",
    model: CoxModels | None = None,
) -> jp.Estimate:
    """Each arm's standardized risk minus that of its concurrent controls.

    Args:
        trial: The data.
        times, by, adjust, curve, model: As for `relative_risk`.

    Returns:
        An `Estimate` with a row for each arm, time and level of `by`.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [20, 980, 80, 920]})
    >>> risk_difference(jp.Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")).value.round(6)
    array([-0.06])
    """
    return _compare_risks(trial, times, _difference, curve, model, by=by, adjust=adjust, quantity=_RISK_DIFFERENCE)


def restricted_mean_difference(
    trial: jp.Trial, times: Any, *, by: str | None = None, adjust: Adjust = True, model: CoxModels | None = None
) -> jp.Estimate:
    """Each arm's standardized mean event-free time through each of `times`, minus that of its controls.

    Args:
        trial: The data, with follow-up times.
        times, by, adjust, model: As for `relative_risk`.

    Returns:
        An `Estimate` with a row for each arm, time and level of `by`, in the unit of time.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "day": [2, 9] * 2, "ill": [1, 0] * 2, "n": [25, 75, 50, 50]})
    >>> trial = jp.Trial.from_frame(table, arm="arm", control="c", time="day", event="ill", counts="n")
    >>> restricted_mean_difference(trial, 6).value.round(6)
    array([1.])
    """
    require_follow_up(trial, "A restricted mean")
    if needs_model(trial, model):
        return doubly_robust(
            trial, times, _difference, model, of_time=True, by=by, adjust=adjust, quantity=_TIME_GAINED
        )
    return jp.compare(trial, _time_gained, times, by=by, adjust=adjust, quantity=_TIME_GAINED, check=False)


def cumulative_hazard_ratio(
    trial: jp.Trial, times: Any = None, *, by: str | None = None, adjust: Adjust = True, curve: str = "kaplan-meier"
) -> jp.Estimate:
    """log S(t) of each arm over log S(t) of its concurrent controls, where S is the standardized survival curve.

    Args:
        trial: The data.
        times, by, adjust, curve: As for `relative_risk`.

    Returns:
        An `Estimate` with a row for each arm, time and level of `by`. Its intervals are on the log scale.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [50, 50, 75, 25]})
    >>> trial = jp.Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")
    >>> cumulative_hazard_ratio(trial).value.round(6)
    array([0.5])
    """
    estimand = functools.partial(_ratio_of_logs, curve=curve)
    return jp.compare(trial, estimand, times, by=by, adjust=adjust, quantity=_HAZARD_RATIO, check=False)
