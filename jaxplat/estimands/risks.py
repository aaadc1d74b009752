"""Comparisons of risks and of event-free time. Each is a few lines that a user could have given to `compare`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..base.arrays import Array, float64, namespace
from ..base.errors import InputError, joined, one_of
from ..engine.compare import Compared, run_comparison
from ..engine.comparison import Comparison
from ..engine.compress import compress
from ..engine.labelling import lay_out_rows
from ..engine.question import Adjust, Estimand, Question
from ..estimates.estimate import Estimate
from ..estimates.few_events import RatioCounts
from ..estimates.flags import Note
from ..estimates.quantity import Quantity
from ..estimates.result import require_concrete
from ..measures.curves import CURVES, restricted_mean, risk, survival
from ..trials.trial import Trial
from .augmented import CoxModels, doubly_robust, needs_no_model

_RELATIVE_RISK = Quantity.on_scale("log", "relative risk", null=1.0, better="lower")
_HAZARD_RATIO = Quantity.on_scale("log", "cumulative-hazard ratio", null=1.0, better="lower")
_RISK = Quantity("adjusted risk", lowest=0.0, highest=1.0)
_RISK_DIFFERENCE = Quantity("risk difference", null=0.0, lowest=-1.0, highest=1.0, better="lower")
_TIME_GAINED = Quantity("restricted-mean difference", null=0.0, lowest=-1.0, highest=1.0, per_time=True)
_UNDERSTATED = Note(
    "With a binary outcome Nelson-Aalen gives 1 - exp(-p), which understates the risk p; use Kaplan-Meier."
)


@float64
def relative_risk(
    trial: Trial,
    times: Any = None,
    *,
    by: str | None = None,
    adjust: Adjust = True,
    curve: str = "kaplan-meier",
    model: CoxModels | None = None,
) -> Estimate:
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

    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [20, 980, 80, 920]})
    >>> trial = Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")
    >>> relative_risk(trial).value.round(6)
    array([0.25])
    """

    compared = _of_risks(
        Question.of(trial, times, by, adjust), lambda active, control: active / control, _RELATIVE_RISK, curve, model
    )
    estimate = dataclasses.replace(compared.estimate, counts=_effective_counts(compared))
    return _explained(compared._replace(estimate=estimate), trial, curve)


@float64
def adjusted_risk(
    trial: Trial,
    times: Any = None,
    *,
    by: str | None = None,
    adjust: Adjust = True,
    curve: str = "kaplan-meier",
    model: CoxModels | None = None,
) -> Estimate:
    """The two standardized risks behind each relative risk.

    Args:
        trial: The data.
        times, by, adjust, curve, model: As for `relative_risk`.

    Returns:
        An `Estimate` with two rows where `relative_risk` has one, labelled by `side`: "active" and "control".
        For risks near 0 or 1, ask its `to_frame` for `scale="logit"`.

    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [20, 980, 80, 920]})
    >>> adjusted_risk(Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")).value.round(6)
    array([0.02, 0.08])
    """

    def both(active: Array, control: Array) -> dict[str, Array]:
        return {"active": active, "control": control}

    return _explained(_of_risks(Question.of(trial, times, by, adjust), both, _RISK, curve, model), trial, curve)


@float64
def risk_difference(
    trial: Trial,
    times: Any = None,
    *,
    by: str | None = None,
    adjust: Adjust = True,
    curve: str = "kaplan-meier",
    model: CoxModels | None = None,
) -> Estimate:
    """Each arm's standardized risk minus that of its concurrent controls.

    Args:
        trial: The data.
        times, by, adjust, curve, model: As for `relative_risk`.

    Returns:
        An `Estimate` with a row for each arm, time and level of `by`.

    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [20, 980, 80, 920]})
    >>> risk_difference(Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")).value.round(6)
    array([-0.06])
    """

    return _explained(
        _of_risks(Question.of(trial, times, by, adjust), jnp.subtract, _RISK_DIFFERENCE, curve, model), trial, curve
    )


@float64
def restricted_mean_difference(
    trial: Trial, times: Any, *, by: str | None = None, adjust: Adjust = True, model: CoxModels | None = None
) -> Estimate:
    """Each arm's standardized mean event-free time through each of `times`, minus that of its controls.

    Args:
        trial: The data, with follow-up times.
        times, by, adjust, model: As for `relative_risk`.

    Returns:
        An `Estimate` with a row for each arm, time and level of `by`, in the unit of time.

    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "day": [2, 9] * 2, "ill": [1, 0] * 2, "n": [25, 75, 50, 50]})
    >>> trial = Trial.from_frame(table, arm="arm", control="c", time="day", event="ill", counts="n")
    >>> restricted_mean_difference(trial, 6).value.round(6)
    array([1.])
    """

    def difference(arm: Comparison, t: Array) -> Array:
        active, control = arm.standardize(lambda P: restricted_mean(P, t))
        return active - control

    if isinstance(trial, Trial) and not trial.protocol.outcome.has_times:
        raise InputError(
            f"A restricted mean needs follow-up times, and this trial has {trial.protocol.outcome.described}."
        )
    question = Question.of(trial, times, by, adjust)
    if model is not None and not needs_no_model(question):
        return doubly_robust(question, jnp.subtract, _TIME_GAINED, model, of_time=True).explained(trial)
    return _compared(question, difference, _TIME_GAINED, CURVES[0]).explained(trial)


@float64
def cumulative_hazard_ratio(
    trial: Trial, times: Any = None, *, by: str | None = None, adjust: Adjust = True, curve: str = "kaplan-meier"
) -> Estimate:
    """log S(t) of each arm over log S(t) of its concurrent controls, where S is the standardized survival curve.

    Args:
        trial: The data.
        times, by, adjust, curve: As for `relative_risk`.

    Returns:
        An `Estimate` with a row for each arm, time and level of `by`. Its intervals are on the log scale.

    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [50, 50, 75, 25]})
    >>> cumulative_hazard_ratio(Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")).value.round(6)
    array([0.5])
    """

    def ratio(arm: Comparison, t: Array) -> Array:
        active, control = arm.standardize(lambda P: 1 - survival(P, t, curve))
        return jnp.log1p(-active) / jnp.log1p(-control)

    return _explained(_compared(Question.of(trial, times, by, adjust), ratio, _HAZARD_RATIO, curve), trial, curve)


@float64
def event_counts(trial: Trial, times: Any = None, *, by: str | None = None) -> pd.DataFrame:
    """Participants, and events by each time, in each arm and among its concurrent controls.

    Args:
        trial: The data.
        times, by: As for `relative_risk`. Without `times`, all follow-up counts.

    Returns:
        The rows of `relative_risk`, with `participants`, `events`, `control_participants` and `control_events`.

    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [20, 980, 80, 920]})
    >>> event_counts(Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")).iloc[0].tolist()
    ['v', np.int64(1000), np.int64(20), np.int64(1000), np.int64(80)]
    """
    require_concrete(trial, "event_counts()")
    question = Question.of(trial, times, by, False, may_see_all=True)
    compression = compress(trial, question.grouping, question.times, question.horizon, for_curves=False)
    atoms = compression.atoms(with_time_order=False)
    census = question.census_of(atoms)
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


def _of_risks(
    question: Question, combine: Callable[[Array, Array], Any], quantity: Quantity, curve: str, model: CoxModels | None
) -> Compared:
    """A function of the arm's risk and the controls'."""
    if model is None or needs_no_model(question):
        return _compared(
            question, lambda arm, t: combine(*arm.standardize(lambda P: risk(P, t, curve))), quantity, curve
        )
    if curve != CURVES[0]:
        raise InputError("With model= the curves are those of the working models; leave curve= out.")
    return doubly_robust(question, combine, quantity, model, of_time=False)


def _compared(question: Question, function: Callable[..., Any], quantity: Quantity, curve: str) -> Compared:
    one_of("curve", curve, CURVES)
    protocol = question.trial.protocol
    method = f"Survival was estimated by the {curve.title()} method"
    if not protocol.outcome.has_times and curve == CURVES[0]:
        method = "Risks are proportions with the event"
    elif protocol.schema.causes and "risk" in quantity.name:
        method = (
            f"Risks are Aalen-Johansen cumulative incidences, with events coded {joined(protocol.schema.causes[1:])} "
            "as competing"
        )
    estimand = Estimand(function, quantity, (quantity.name, curve), method, "side")
    if quantity is _RELATIVE_RISK:
        estimand = estimand._replace(without_events="the relative risk of 0 gets a few-event (MOVER) interval")
    return run_comparison(question, estimand)


def _explained(compared: Compared, trial: Trial, curve: str) -> Estimate:
    understated = curve == "nelson-aalen" and not trial.protocol.outcome.has_times
    return compared.explained(trial, [_UNDERSTATED] * understated)


def _effective_counts(compared: Compared) -> RatioCounts:
    """The Poisson counts whose ratio has this relative risk's variance; see `estimates.few_events`."""
    estimate, census, places, own_share, _ = compared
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
        exposure = census.exposure[at]
        factor = xp.where(none, exposure[:, 1] / exposure[:, 0], factor)
    return RatioCounts(*(xp.where(xp.isnan(estimate.value), xp.nan, x) for x in (*effective.T, factor)))
