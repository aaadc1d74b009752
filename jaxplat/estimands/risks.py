"""Ready-made comparisons. Each is `compare` with a few lines that a user could have written."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..base.arrays import Array, float64, namespace
from ..base.errors import InputError, one_of, warn
from ..base.labels import Rows
from ..engine.compare import Adjust, Compared, lay_out_rows, run_comparison, take_census
from ..engine.comparison import Comparison
from ..estimates.estimate import Estimate, require_concrete
from ..estimates.flags import Note
from ..measures.curves import CURVES, restricted_mean, risk, survival
from ..trials.trial import Trial


@float64
def relative_risk(
    trial: Trial, times: Any = None, *, by: str | None = None, adjust: Adjust = True, curve: str = "kaplan-meier"
) -> Estimate:
    """Each arm's risk over that of its concurrent controls, both standardized over the strata.

    Args:
        trial: The data.
        times: One or more times since enrollment; left out for a binary outcome.
        by: A covariate, or the window, to report each level of.
        adjust: True (all covariates), False, or a list of names, which may include the window.
        curve: "kaplan-meier" or "nelson-aalen".

    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [20, 980, 80, 920]})
    >>> trial = Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")
    >>> relative_risk(trial).value
    array([0.25])
    """

    def relative_risk_at(arm: Comparison, t: Array) -> Array:
        active, control = arm.standardize(lambda P: risk(P, t, curve))
        return active / control

    compared = _with_curve(
        trial, relative_risk_at, times, by, adjust, curve, name="relative risk", scale="log", null=1.0
    )
    return dataclasses.replace(compared.estimate, kind="relative-risk", counts=_effective_counts(compared))


@float64
def adjusted_risk(
    trial: Trial, times: Any = None, *, by: str | None = None, adjust: Adjust = True, curve: str = "kaplan-meier"
) -> Estimate:
    """The two standardized risks behind each relative risk, labelled by `side`: "active" and "control"."""

    def both_risks(arm: Comparison, t: Array) -> dict[str, Array]:
        active, control = arm.standardize(lambda P: risk(P, t, curve))
        return {"active": active, "control": control}

    estimate = _with_curve(trial, both_risks, times, by, adjust, curve, name="adjusted risk").estimate
    return dataclasses.replace(estimate, rows=Rows((*estimate.rows.names[:-1], "side"), estimate.rows.labels))


@float64
def risk_difference(
    trial: Trial, times: Any = None, *, by: str | None = None, adjust: Adjust = True, curve: str = "kaplan-meier"
) -> Estimate:
    """Each arm's standardized risk minus that of its concurrent controls. Arguments as `relative_risk`."""

    def difference(arm: Comparison, t: Array) -> Array:
        active, control = arm.standardize(lambda P: risk(P, t, curve))
        return active - control

    return _with_curve(trial, difference, times, by, adjust, curve, name="risk difference", null=0.0).estimate


@float64
def restricted_mean_difference(trial: Trial, times: Any, *, by: str | None = None, adjust: Adjust = True) -> Estimate:
    """Each arm's standardized mean event-free time through each of `times`, minus that of its controls."""

    def difference(arm: Comparison, t: Array) -> Array:
        active, control = arm.standardize(lambda P: restricted_mean(P, t))
        return active - control

    if isinstance(trial, Trial) and trial.protocol.binary:
        raise InputError("A restricted mean needs follow-up times, and this trial has a binary outcome.")
    return run_comparison(
        trial, difference, times, by, adjust, None, name="restricted-mean difference", null=0.0
    ).estimate


@float64
def cumulative_hazard_ratio(
    trial: Trial, times: Any = None, *, by: str | None = None, adjust: Adjust = True, curve: str = "kaplan-meier"
) -> Estimate:
    """The ratio of the logs of the two standardized survival curves. Arguments as `relative_risk`."""

    def ratio(arm: Comparison, t: Array) -> Array:
        active, control = arm.standardize(lambda P: 1 - survival(P, t, curve))
        return jnp.log1p(-active) / jnp.log1p(-control)

    return _with_curve(
        trial, ratio, times, by, adjust, curve, name="cumulative-hazard ratio", scale="log", null=1.0
    ).estimate


@float64
def event_counts(trial: Trial, times: Any = None, *, by: str | None = None) -> pd.DataFrame:
    """Participants, and events by each time, in each arm and among its concurrent controls."""
    require_concrete(trial, "event_counts()")
    census, _, _ = take_census(trial, times, by, False, None)
    places = lay_out_rows(census, None)
    people = census.participants[places.level, :, places.arm]
    events = census.events[places.level, :, places.arm, places.time]
    columns = {
        "participants": people[:, 0],
        "events": events[:, 0],
        "control_participants": people[:, 1],
        "control_events": events[:, 1],
    }
    whole = all((column == np.round(column)).all() for column in columns.values())
    return places.rows.to_frame().assign(**{name: x.astype(int) if whole else x for name, x in columns.items()})


def _with_curve(
    trial: Trial, estimand: Any, times: Any, by: str | None, adjust: Adjust, curve: str, **fields: Any
) -> Compared:
    one_of("curve", curve, CURVES)
    compared = run_comparison(trial, estimand, times, by, adjust, None, **fields)
    remarks = compared.estimate.remarks
    if curve == "nelson-aalen" and trial.protocol.binary and remarks is not None:
        note = Note(
            "With a binary outcome Nelson-Aalen gives 1 - exp(-p), which understates the risk p; use Kaplan-Meier."
        )
        warn(note.text)
        return compared._replace(estimate=dataclasses.replace(compared.estimate, remarks=(*remarks, note)))
    return compared


def _effective_counts(compared: Compared) -> Array:
    """The Poisson counts whose ratio has this relative risk's variance; see `core.few_events`."""
    estimate, census, places, own_share = compared
    xp = namespace(estimate.value)
    at = (places.level, slice(None), places.arm, places.time)
    events = census.events[at]
    relative_variance = (estimate.std_error / estimate.value) ** 2
    shares = xp.clip(xp.nan_to_num(xp.stack([own_share, 1 - own_share], axis=1)), 0, 1)
    # Where everyone has the event the variance vanishes; this cap gives about the exact binomial limit.
    effective = xp.minimum(1 / (shares * relative_variance[:, None]), events + events**2 / 3.5)
    none = events[:, 0] == 0
    effective = xp.where(none[:, None], events, effective)
    factor = estimate.value * effective[:, 1] / effective[:, 0]
    if xp is not np or none.any():
        factor = xp.where(none, census.exposure[at][:, 1] / census.exposure[at][:, 0], factor)
    return xp.where(xp.isnan(estimate.value)[:, None], xp.nan, xp.concatenate([effective, factor[:, None]], axis=1))
