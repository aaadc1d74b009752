"""Doubly robust risks and restricted means, for censoring that depends on covariates.

Each side's estimate is the event model's prediction, averaged over the arm's whole population, plus that side's mean
residual. A residual is weighted by the inverse chance of still being followed, and augmented by what the event model
predicts for those who were censored. It is right if either working model is. Both are roots of estimating equations, so
differentiation carries their uncertainty.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import limits
from ..base.arrays import Array, is_traced
from ..base.errors import InputError, joined
from ..engine.baseline import FEWEST_PER_COLUMN
from ..engine.compare import Compared, plain_rows, run_comparison
from ..engine.question import Estimand, Question
from ..estimates.flags import Flag, flags_where, general_notes
from ..estimates.quantity import Quantity
from ..measures.measure import Measure, raw_columns
from ..measures.ordering import at_risk, cumulative, safe_ratio
from ..measures.roots import solve
from ..trials.baseline import regressors

if TYPE_CHECKING:
    from jaxtyping import Float

_PRIOR_SD = 2.5  # of a log hazard ratio per standard deviation. So weak a prior only keeps a thin model finite.
_LARGEST_EXPONENT = 30.0
_EXTREME_WEIGHT = 20.0
_NEVER = 1e11  # In an uncensored population, those without the event are followed for longer than this.


@dataclasses.dataclass(frozen=True)
class CoxModels:
    """Working models for `model=`; see `jp.models.cox`."""

    steps: int


class _Fit(NamedTuple):
    """A Cox model on one side. Sums of `density`, weighted by the side's measure, are the baseline hazard."""

    relative: Float[Array, " atom"]
    density: Float[Array, " atom"]


def needs_no_model(question: Question) -> bool:
    """Whether this is a population in which nobody is censored. Then every consistent estimator gives the truth."""
    trial = question.trial
    if not trial.protocol.population or is_traced(trial.time, trial.event):
        return False
    return not ((trial.event == 0) & (trial.time < _NEVER)).any()


def doubly_robust(
    question: Question, combine: Callable[[Array, Array], Any], quantity: Quantity, model: Any, *, of_time: bool
) -> Compared:
    """`combine` of the two sides' risks, or of their restricted means if `of_time`."""
    trial, grouping, baseline = question.trial, question.grouping, question.baseline
    if not isinstance(model, CoxModels):
        raise InputError(f"model must be jp.models.cox(), not {model!r:.60}.")
    if not trial.protocol.outcome.has_times:
        raise InputError(
            "model= is for censored follow-up. Without follow-up, baseline columns are adjusted for as they are."
        )
    if not baseline:
        raise InputError("model= needs baseline columns for its working models. Name them with baseline= (--baseline).")
    advice = (
        "A design's population is too large for model=, so plan that analysis with jp.simulate."
        if trial.protocol.population
        else "Use jp.models.cox(steps=...) with fewer."
    )
    limits.check(len(trial.time) * model.steps, limits.MODELLED, "rows times steps", advice)
    strata = [name for name in grouping.adjusted if name != grouping.by]

    def estimand(arm: Any, t: Array) -> Any:
        everyone, both = arm.population, arm.measure
        columns, schema = raw_columns(everyone), everyone.schema
        x = regressors(columns, schema, baseline)
        for name in strata:
            levels = dict(schema.values).get(name, range(len(dict(schema.labels).get(name, ()))))
            x = jnp.vstack([x, columns[name] == np.array(levels[1:])[:, None]])
        x = x.T - jax.lax.stop_gradient(everyone.mean(x.T))
        spread = jax.lax.stop_gradient(jnp.sqrt(everyone.mean(x**2)))
        x = jnp.where((everyone.mass > 0)[:, None] & (spread > 1e-9), x / jnp.where(spread > 0, spread, 1.0), 0.0)

        sides, time, code = [both.given(active=side) for side in (True, False)], both["time"], both["event"]
        causes = [code != 0] if of_time or not schema.causes else [code == 1, code > 1]
        events = [_fits(sides, x, happens & (time <= t), ties_stay=~happens) for happens in causes]
        censoring = _fits(sides, x, (code == 0) & (time < t), ties_stay=jnp.zeros(time.shape, bool))
        grid = _grid(both, t, model.steps)
        parts = [_on_one_side(sides[i], [fits[i] for fits in events], censoring[i], grid, t, of_time) for i in range(2)]
        residual, weight = (jnp.where(both["active"], parts[0][k], parts[1][k]) for k in (1, 2))
        arm.raised.append(
            flags_where({Flag.EXTREME_WEIGHTS: (jnp.where(both.mass > 0, weight, 0.0) > _EXTREME_WEIGHT).any()})
        )
        corrections = arm.standardize(lambda P: P.mean(residual))
        return combine(
            *(everyone.mean(part[0]) + correction for part, correction in zip(parts, corrections, strict=True))
        )

    method = (
        f"The {quantity.name} is doubly robust, by augmented inverse-probability weighting. The working models for the "
        f"event and for censoring are Cox models in {joined([*baseline, *strata])}, with a baseline hazard for "
        "each side"
    )
    known_as = ("doubly robust", quantity.name, model, baseline)
    built = Estimand(estimand, quantity, known_as, method, "side", cost=10 * model.steps, modelled=True)
    with plain_rows():
        compared = run_comparison(question._replace(baseline=()), built)
    columns = len(regressors(trial.baseline, trial.protocol.schema, baseline))
    places, estimate = compared.places, compared.estimate
    thin = flags_where(
        {
            Flag.MANY_COVARIATES: compared.census.events.sum(axis=1)[places.level, places.arm, places.time]
            < FEWEST_PER_COLUMN * columns
        }
    )
    return compared._replace(
        estimate=dataclasses.replace(estimate, flags=estimate.flags | thin),
        notes=lambda: [*compared.notes(), *general_notes(thin, places.rows)],
    )


def _fits(sides: list[Measure], x: Array, happens: Array, ties_stay: Array) -> list[_Fit]:
    """One model's coefficients, shared by the sides. `ties_stay` says who, ending at such a time, was still at risk."""
    total = sum(P.mass.sum() for P in sides)

    def relative(coefficients: Array) -> Array:
        return jnp.exp(jnp.clip(x @ coefficients, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def score(_: Measure, coefficients: Array) -> Array:
        def of_side(P: Measure) -> Array:
            sums = at_risk(P, jnp.column_stack([jnp.ones(len(x)), x]) * relative(coefficients)[:, None])
            return P.mass.sum() * P.mean(happens[:, None] * (x - safe_ratio(sums[:, 1:], sums[:, :1], sums[:, :1] > 0)))

        return (sum(map(of_side, sides)) - coefficients / _PRIOR_SD**2) / total

    ratios = relative(solve(score, sides[0], jnp.zeros(x.shape[1])))

    def baseline(P: Measure) -> _Fit:
        # This form gives Kaplan-Meier itself when the coefficients are zero, however many times are tied.
        values = jnp.stack([happens, ties_stay, jnp.ones(len(x))], axis=1) * ratios[:, None]
        later = at_risk(P, values, strict=True)
        tied = at_risk(P, values) - later
        ending, going_on = tied[:, 0], later[:, 2] + tied[:, 1]
        counted = happens & (P.mass > 0) & (ending > 0)
        step = jnp.where(
            going_on > 0, jnp.log1p(safe_ratio(ending, going_on, counted & (going_on > 0))), _LARGEST_EXPONENT
        )
        return _Fit(ratios, safe_ratio(step, ending, counted))

    return list(map(baseline, sides))


def _grid(P: Measure, t: Array, steps: int) -> Float[Array, " step"]:
    """Event times that cut the events through `t` into equal parts. The last is the last event."""
    time, is_event = P["time"], (P["event"] != 0) & (P["time"] <= t) & (P.mass > 0)
    reached = jax.lax.stop_gradient(cumulative(P, is_event, by=time))
    wanted = reached.max() * (np.arange(1, steps + 1) / steps - 1e-9)
    return jnp.where(is_event & (reached >= wanted[:, None]), time, t).min(axis=1)


def _on_one_side(
    P: Measure, events: list[_Fit], censoring: _Fit, grid: Array, t: Array, of_time: bool
) -> tuple[Array, Array, Array]:
    """For each atom, as if it were on this side: the prediction, the residual and the weight."""
    time, code = P["time"], P["event"]
    edges = jnp.concatenate([-jnp.ones(1), grid, t[None]])
    within = (time[:, None] > edges[:-2]) & (time[:, None] <= grid)
    hazards = [P.mean(fit.density[:, None] * within) for fit in events]
    density, total = (functools.reduce(jnp.add, parts) for parts in ([fit.density for fit in events], hazards))
    each = [hazard[:, None] * fit.relative for hazard, fit in zip(hazards, events, strict=True)]
    hazard = functools.reduce(jnp.add, each)
    payoff: Array
    if of_time:
        payoff = jnp.broadcast_to(
            safe_ratio(P.mean((density * time)[:, None] * within), total, total > 0)[:, None], each[0].shape
        )
    else:
        payoff = safe_ratio(each[0], hazard, hazard > 0) if len(each) > 1 else jnp.ones(each[0].shape)

    def back(later: Any, step: Any) -> tuple[Any, Any]:
        return (earlier := later - jnp.expm1(-step[0]) * (step[1] - later)), earlier

    # What is expected of someone who is free of events at each edge, and then through the stretch after it.
    at_the_end = jnp.full(time.shape, t if of_time else 0.0)
    ahead = jnp.vstack([jax.lax.scan(back, at_the_end, (hazard, payoff), reverse=True)[1], at_the_end])
    early = safe_ratio(P.mean(density[:, None] * (within & (time[:, None] < grid))), total, total > 0)
    during = jnp.vstack([ahead[:-1] + jnp.diff(ahead, axis=0) * early[:, None] / 2, at_the_end])

    lost_before = jnp.minimum(
        P.mean(censoring.density[:, None] * (time[:, None] < edges))[:, None],
        cumulative(P, censoring.density, by=time, strict=True),
    )
    weights = jnp.exp(jnp.minimum(lost_before * censoring.relative, _LARGEST_EXPONENT))
    when_lost = jnp.where((time >= edges[:-1, None]) & (time < edges[1:, None]), during, 0.0).sum(axis=0)
    seen = jnp.minimum(time, t) if of_time else (code == 1) & (time <= t)
    augmented = jnp.where((code == 0) & (time < t), when_lost, seen) * weights[-1] - (
        during * jnp.diff(weights, axis=0)
    ).sum(axis=0)
    return ahead[0], augmented - ahead[0], weights[-1]
