"""The hazard ratio and the log-rank test, each of one arm against its concurrent controls."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import backend
from ..base.arrays import Array, float64, is_traced
from ..base.errors import InputError, one_of
from ..base.staging import require_function, stage
from ..engine.compare import run_comparison
from ..engine.comparison import Comparison
from ..engine.question import Adjust, Estimand, Question, require_trial
from ..estimates.estimate import Estimate
from ..estimates.quantity import Quantity
from ..measures.curves import survival_at_atoms
from ..measures.measure import Measure
from ..measures.ordering import at_risk
from ..measures.roots import solve
from ..trials.trial import Trial

_HAZARD_RATIO = Quantity.on_scale("log", "hazard ratio", null=1.0, better="lower")
_SCORE = Quantity("log-rank statistic", null=0.0, better="lower", grows=True)
_ENDLESS_TIES = 1e6  # The events at one point of a population's grid stand for a stretch of continuous time.


@float64
def hazard_ratio(trial: Trial, by: str | None = None, adjust: Adjust = True, ties: str = "efron") -> Estimate:
    """The root of Cox's score for each arm and its concurrent controls, with robust standard errors.

    Each stratum has its own baseline hazard; one that lacks a side adds nothing. With competing events it is the
    cause-specific hazard ratio. Where the likelihood has no maximum, as with no events on one side, it is NaN.

    Args:
        trial: The data, with follow-up times.
        by: A covariate, or the window, to report each level of.
        adjust: True, False or a list of names. Covariates and the window stratify; baseline columns add precision, and
            leave it the marginal hazard ratio.
        ties: "efron" or "breslow".

    Returns:
        An `Estimate` with a row for each arm and level of `by`. Its intervals are on the log scale.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"arm": list("vcvcvc"), "day": [4, 1, 6, 2, 3, 5], "ill": [1, 1, 0, 1, 1, 1]})
    >>> hazard_ratio(Trial.from_frame(table, arm="arm", control="c", time="day", event="ill")).value.round(3)
    array([0.423])
    """
    one_of("way with ties", ties, ("efron", "breslow"))
    question = _of_all_follow_up(trial, by, adjust, "A hazard ratio")
    corrects = trial.protocol.schema.gridded or (ties == "efron" and _may_have_ties(trial))

    def score(Q: Measure, log_ratio: Array) -> Array:
        active, event = Q["active"], Q["event"] == 1
        ratio = jnp.exp(log_ratio)
        own, controls = _by_side(at_risk(Q, _sides(active)))
        expected = _share(ratio * own, ratio * own + controls)
        if corrects:
            own_tied, controls_tied = _by_side(_tied(Q, _sides(active) & event[:, None]))
            count = (
                _ENDLESS_TIES
                if Q.schema.gridded
                else jnp.maximum(Q.n * jax.lax.stop_gradient(own_tied + controls_tied), 1.0)
            )
            tied = ratio * own_tied + controls_tied
            of_tied = _share(ratio * own_tied, tied)
            expected = of_tied + (expected - of_tied) * _efron(_share(tied, ratio * own + controls), count)
        return Q.mean(event * (active - expected))

    def ratio(arm: Comparison, _: Array) -> Array:
        return jnp.exp(solve(lambda _, b: arm.over_strata(lambda Q: score(Q, b)), arm.measure, 0.0))

    cause = " cause-specific" * bool(trial.protocol.schema.causes)
    method = (
        f"The hazard ratio is the root of Cox's{cause} score for that arm and its controls, with {ties.title()}'s "
        "handling of ties"
    )
    without_events = "the hazard ratio is NaN; jp.log_rank still gives a test"
    estimand = Estimand(
        ratio, _HAZARD_RATIO, ("hazard ratio", corrects), method, without_events=without_events, of_risk_sets=True
    )
    return run_comparison(question, estimand).explained(trial)


def log_rank_scores(trial: Trial, adjust: Adjust, weight: Callable[[Array], Array] | None) -> tuple[Estimate, bool]:
    """Observed less expected events over the root of the hypergeometric variance; and whether that variance serves."""
    question = _of_all_follow_up(trial, None, adjust, "The log-rank test")
    tied = _may_have_ties(trial)
    if weight is not None:
        require_function(weight, "weight")

    def sums(Q: Measure) -> Array:
        active, event = Q["active"], Q["event"] == 1
        own, controls = _by_side(at_risk(Q, _sides(active)))
        expected = _share(own, own + controls)
        variance = expected * (1 - expected)
        if tied:
            count, events = Q.n * (own + controls), jnp.maximum(Q.n * _tied(Q, event), 1.0)
            variance *= jnp.where(count > 1 + 1e-9, jnp.maximum(count - events, 0.0) / (count - 1), 0.0)
        w = 1.0 if weight is None else weight(jnp.where(event & (Q.mass > 0), survival_at_atoms(Q, before=True), 0.5))
        return jnp.stack(
            [Q.mean(event * w * (active - expected)), jax.lax.stop_gradient(Q.mean(event * w**2 * variance))]
        )

    def z(arm: Comparison, _: Array) -> Array:
        excess, variance = arm.over_strata(sums)
        return excess * jnp.sqrt(arm.measure.n / jax.lax.stop_gradient(variance))

    is_exact = not question.baseline and trial.protocol.weighting is None and trial.clusters is None
    method = "The log-rank test" + (
        "" if weight is None else ", weighted by the analyst's function of the pooled survival,"
    )
    method += f" used the {'hypergeometric variance' if is_exact else 'variance of its influence function'}"
    # The staged weight stands for itself in the key, so that a changed one cannot be missed.
    staged = None if weight is None else stage(weight, np.zeros(2), what="weight")
    known_as = None if is_traced(staged) else ("log-rank", tied, staged and staged.identity)
    estimand = Estimand(
        z,
        _SCORE,
        known_as,
        method,
        without_events="the test's p-value is rough unless the controls have many",
        of_risk_sets=True,
    )
    return run_comparison(question, estimand).explained(trial), is_exact


def _of_all_follow_up(trial: Trial, by: str | None, adjust: Adjust, what: str) -> Question:
    require_trial(trial)
    if not trial.protocol.outcome.has_times:
        raise InputError(f"{what} needs follow-up times, and this trial has {trial.protocol.outcome.described}.")
    return Question.of(trial, None, by, adjust, may_see_all=True)


def _may_have_ties(trial: Trial) -> bool:
    """Without ties every correction for them is 1, and working that out would double the time."""
    if trial.protocol.schema.gridded:
        return True
    if is_traced(trial.time, trial.event, trial.counts):
        return not (trial.protocol.untied and trial.capacity is not None)
    events = (np.asarray(trial.event) == 1) & (np.asarray(trial.mass) > 0)
    return bool(
        (np.asarray(trial.mass)[events] > 1).any() or len(np.unique(np.asarray(trial.time)[events])) < events.sum()
    )


def _sides(active: Array) -> Array:
    """One pass over the risk sets then serves both."""
    return jnp.stack([active, ~active], axis=1)


def _by_side(sums: Array) -> tuple[Array, Array]:
    return sums[:, 0], sums[:, 1]


def _tied(Q: Measure, values: Array) -> Array:
    return at_risk(Q, values) - at_risk(Q, values, strict=True)


def _share(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1.0)


def _efron(share: Array, count: Any) -> Array:
    """The mean of 1 / (1 - share * l / count) over l = 0, ..., count - 1, for any count and with no loop over it.

    The sum is a difference of digamma functions. Four of its terms are exact, which brings both into the range where
    the asymptotic series is good to 1e-9.
    """
    share = jnp.clip(share, 1e-50, 1.0)
    low = count / share - count + 1

    def series(y: Array) -> Array:
        r = 1 / y**2
        return -1 / (2 * y) - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))

    exact = sum(count / ((low + k) * (low + count + k)) for k in range(4))
    return (exact + backend.current().log1p(count / (low + 4)) + series(low + count + 4) - series(low + 4)) / share
