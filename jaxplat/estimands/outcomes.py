"""Comparisons of means, odds, ranks and quantiles. Each is a few lines that a user could have given to `compare`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import limits
from ..base.arrays import Array, float64
from ..base.errors import InputError, between, listing
from ..base.labels import as_list, folded
from ..engine.compare import run_comparison
from ..engine.comparison import Comparison
from ..engine.question import Adjust, Estimand, Question, require_trial
from ..estimates.estimate import Estimate
from ..estimates.flags import Note
from ..estimates.quantity import Quantity
from ..measures.curves import risk, survival, survival_at_atoms
from ..measures.measure import Measure
from ..measures.ordering import cumulative
from ..measures.quantiles import quantile, survival_quantile
from ..measures.roots import solve
from ..trials.measurements import values_of
from ..trials.outcomes import BINARY
from ..trials.trial import Trial

if TYPE_CHECKING:
    from jaxtyping import Float

_MEAN_DIFFERENCE = Quantity("mean difference", null=0.0)
_WIN_PROBABILITY = Quantity.on_scale("logit", "win probability", null=0.5)
_SCORED = Note(
    "The outcome's levels are labels, so they are scored 0, 1, 2 and so on. odds_ratio and win_probability need "
    "no scores."
)


@float64
def mean_difference(trial: Trial, *, by: str | None = None, adjust: Adjust = True) -> Estimate:
    """Each arm's mean outcome minus that of its concurrent controls, both standardized over the strata.

    Args:
        trial: The data, with an outcome that has no follow-up.
        by, adjust: As for `relative_risk`.

    Returns:
        An `Estimate` with a row for each arm and level of `by`.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"arm": list("vvcc"), "cd4": [410, 450, 380, 400]})
    >>> mean_difference(Trial.from_frame(table, arm="arm", control="c", outcome="cd4")).value.round(6)
    array([40.])
    """
    require_trial(trial)
    if trial.protocol.outcome.has_times:
        raise InputError(
            "Follow-up times are censored, so they have no plain mean. Use restricted_mean_difference, or read "
            "the trial with outcome=."
        )
    column = _outcome_column(trial)

    def difference(arm: Comparison, _: Array) -> Array:
        active, control = arm.standardize(lambda P: P.mean(P[column]))
        return active - control

    compared = run_comparison(
        Question.of(trial, None, by, adjust), Estimand(difference, _MEAN_DIFFERENCE, "mean difference")
    )
    return compared.explained(trial, _scoring_notes(trial))


@float64
def odds_ratio(trial: Trial, times: Any = None, *, by: str | None = None, adjust: Adjust = True) -> Estimate:
    """The marginal odds of the event in each arm, over those of its concurrent controls.

    For an ordinal outcome it is the common odds ratio of a higher level, from the proportional-odds model fitted to the
    two sides' standardized distributions. Whole numbers with few values count as ordinal.

    Args:
        trial: The data.
        times, by, adjust: As for `relative_risk`.

    Returns:
        An `Estimate` with a row for each arm, time and level of `by`. Its intervals are on the log scale.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [20, 80, 50, 50]})
    >>> odds_ratio(Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")).value.round(6)
    array([0.25])
    """
    question = Question.of(trial, times, by, adjust)
    levels = np.array(dict(trial.protocol.schema.values).get("outcome", ()), float)

    def of_the_event(arm: Comparison, t: Array) -> Array:
        active, control = arm.standardize(lambda P: risk(P, t))
        return active / (1 - active) * (1 - control) / control

    def of_a_higher_level(arm: Comparison, _: Array) -> Array:
        def distribution(P: Measure) -> Array:
            level = (P["outcome"][:, None] > levels[:-1]).sum(axis=1)
            return P.mean(level[:, None] == np.arange(len(levels)))

        share = arm.measure.prob(active=True)
        active, control = arm.standardize(distribution)
        return _proportional_odds(arm.measure, jnp.stack([(1 - share) * control, share * active]))

    if trial.protocol.outcome.has_events:
        quantity = Quantity.on_scale("log", "odds ratio", null=1.0, better="lower")
        method = "The odds are those of each side's marginal risk" + ", by Kaplan-Meier" * question.timed
        estimand = Estimand(
            of_the_event, quantity, "odds ratio", method, without_events="the odds ratio of 0 has no interval"
        )
    elif len(levels) < 2:
        raise InputError(
            f"An odds ratio needs an event, or an ordinal outcome with 2 to {limits.LEVELS} levels. For a "
            "continuous one, "
            "use win_probability or mean_difference."
        )
    else:
        method = (
            "The odds ratio is that of a higher level, in a proportional-odds model of the two sides' distributions"
        )
        estimand = Estimand(
            of_a_higher_level, Quantity.on_scale("log", "odds ratio", null=1.0), "proportional odds", method
        )
    return run_comparison(question, estimand).explained(trial)


@float64
def win_probability(trial: Trial, times: Any = None, *, by: str | None = None, adjust: Adjust = True) -> Estimate:
    """The chance that someone in each arm has a higher outcome, or a later event, than a control. Ties count half.

    With follow-up, two people who both reach the time without an event of any cause are tied. The strata are pooled.

    Args:
        trial: The data.
        times, by: As for `relative_risk`.
        adjust: True, False or a list of baseline columns.

    Returns:
        An `Estimate` with a row for each arm, time and level of `by`. Its intervals are on the logit scale.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"arm": list("vvvccc"), "score": [2, 4, 5, 1, 2, 6]})
    >>> win_probability(Trial.from_frame(table, arm="arm", control="c", outcome="score")).value.round(4)
    array([0.6111])
    """
    question, column = _pooled(trial, times, by, adjust, may_see_all=False), _outcome_column(trial)

    def of_a_higher_outcome(arm: Comparison, _: Array) -> Array:
        P = arm.measure
        controls, y = P.given(active=False), P[column]
        beaten = (cumulative(controls, 1.0, by=y) + cumulative(controls, 1.0, by=y, strict=True)) / 2
        return P.given(active=True).mean(beaten)

    def of_a_later_event(arm: Comparison, t: Array) -> Array:
        P = arm.measure
        own, controls = P.given(active=True), P.given(active=False)
        outlasts = (survival_at_atoms(own) + survival_at_atoms(own, before=True)) / 2
        followed = survival_at_atoms(controls, "censoring", before=True)
        counted = (P["event"] != 0) & (P["time"] <= t) & (followed > 0)
        return (
            controls.mean(counted * outlasts / jnp.where(counted, followed, 1.0))
            + survival(own, t) * survival(controls, t) / 2
        )

    function, what = (
        (of_a_later_event, "a later event, by Kaplan-Meier,")
        if question.timed
        else (of_a_higher_outcome, "a higher outcome")
    )
    method = f"The win probability is the chance of {what} than a control's, with ties counted half"
    return run_comparison(
        question, Estimand(function, _WIN_PROBABILITY, ("win", question.timed, column), method)
    ).explained(trial)


@float64
def quantile_difference(trial: Trial, q: float = 0.5, *, by: str | None = None, adjust: Adjust = True) -> Estimate:
    """A quantile of each arm's outcome, or of its time to any event, minus that of its concurrent controls.

    The strata are pooled. Where a side's risk never reaches `q`, the result is NaN.

    Args:
        trial: The data.
        q: Which quantile; by default the median.
        by: As for `relative_risk`.
        adjust: True, False or a list of baseline columns.

    Returns:
        An `Estimate` with a row for each arm and level of `by`.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"arm": ["v"] * 50 + ["c"] * 50, "y": [*range(5, 55), *range(50)]})
    >>> quantile_difference(Trial.from_frame(table, arm="arm", control="c", outcome="y")).value
    array([5.])
    """
    question, q = _pooled(trial, None, by, adjust, may_see_all=True), between("q", q, 0, 1)
    outcome = trial.protocol.outcome
    if outcome == BINARY:
        raise InputError("A binary outcome has no useful quantiles. Use risk_difference or odds_ratio.")

    def difference(arm: Comparison, _: Array) -> Array:
        sides = (arm.measure.given(active=side) for side in (True, False))
        active, control = (
            survival_quantile(P, q) if outcome.has_times else quantile(P, P["outcome"], q) for P in sides
        )
        return active - control

    quantity = Quantity("difference of medians" if q == 0.5 else f"difference of {q:g} quantiles", null=0.0)
    method = (
        f"Quantiles are exact{', from Kaplan-Meier curves' * outcome.has_times}, with a slope smoothed over Hall and "
        "Sheather's bandwidth"
    )
    compared = run_comparison(question, Estimand(difference, quantity, ("quantile", q, outcome), method))
    few = "The outcome takes few values, so its quantiles move in steps and their intervals are not to be trusted."
    stepped = [Note(few)] if 0 < len(dict(trial.protocol.schema.values).get("outcome", ())) < 20 else []
    return compared.explained(trial, stepped + _scoring_notes(trial))


def _outcome_column(trial: Trial) -> str:
    if trial.protocol.schema.causes and not trial.protocol.outcome.has_times:
        raise InputError("An outcome with competing events has no order. Use risk_difference or relative_risk.")
    return "event" if trial.protocol.outcome.has_events else "outcome"


def _scoring_notes(trial: Trial) -> list[Note]:
    levels = trial.protocol.levels
    return [_SCORED] if list(values_of(levels)) != [folded(level) for level in levels] else []


def _pooled(trial: Trial, times: Any, by: str | None, adjust: Adjust, *, may_see_all: bool) -> Question:
    require_trial(trial)
    if isinstance(adjust, bool):
        adjust = list(trial.baseline) if adjust else []
    elif others := [name for name in as_list(adjust) if name not in trial.baseline]:
        raise InputError(
            "This estimand pools the strata, so it can be adjusted only for baseline columns, and not for "
            f"{listing(others)}. "
            'Against drift between windows, read the trial with probabilities="estimated".'
        )
    return Question.of(trial, times, by, adjust, may_see_all=may_see_all)


def _proportional_odds(P: Measure, table: Float[Array, "side level"]) -> Array:
    """The maximum-likelihood odds ratio of a table of shares, with the controls first."""
    table = table[
        :, jnp.argsort(~(table.sum(axis=0) > 0), stable=True)
    ]  # Levels that nobody has go last, with no cutpoint.
    occurs = table.sum(axis=0) > 0

    def log_likelihood(parameters: dict[str, Array]) -> Array:
        cuts = parameters["cuts"]
        below = jnp.where(occurs[1:], jax.nn.sigmoid(cuts - jnp.array([[0.0], [1.0]]) * parameters["effect"]), 1.0)
        chance = jnp.diff(below, axis=1, prepend=0.0, append=1.0)
        return (table * jnp.log(jnp.where(occurs, chance, 1.0))).sum() - jnp.where(occurs[1:], 0.0, cuts**2).sum()

    pooled = jax.lax.stop_gradient(jnp.cumsum(table.sum(axis=0))[:-1])
    start = {"cuts": jax.scipy.special.logit(jnp.where(occurs[1:], pooled, 0.5)), "effect": 0.0}
    return jnp.exp(solve(lambda _, parameters: jax.grad(log_likelihood)(parameters), P, start)["effect"])
