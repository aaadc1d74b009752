"""Doubly robust risks and restricted means, for censoring that depends on covariates.

Each side's estimate is the event model's prediction, averaged over the arm's whole population, plus that side's mean
residual. A residual is weighted by the inverse chance of still being followed, and augmented by what the event model
predicts for those who were censored. It is right if either working model is. Both are roots of estimating equations, so
differentiation carries their uncertainty.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxplat as jp

from .arguments import Adjust, Array, names_in, outcome_of

_PRIOR_SD = 2.5  # of a log hazard ratio per standard deviation. So weak a prior only keeps a thin model finite.
_LARGEST_EXPONENT = 30.0
_EXTREME_WEIGHT = 20.0
_FEWEST_PER_COLUMN = 5  # events
_MOST_ROWS_BY_STEPS = 20_000_000  # Each takes about 400 bytes.


@dataclasses.dataclass(frozen=True)
class CoxModels:
    """Working models for `model=`; see `jp.models.cox`."""

    steps: int


class _Fit(NamedTuple):
    """A Cox model on one side. Sums of `density`, weighted by the side's measure, are the baseline hazard."""

    relative: Array  # for each atom
    density: Array


def needs_model(trial: jp.Trial, model: Any) -> bool:
    """In a population where nobody is censored, every consistent estimator gives the truth."""
    if model is None:
        return False
    if not isinstance(model, CoxModels):
        raise jp.InputError(f"model must be jp.models.cox(), not {model!r:.60}.")
    if outcome_of(trial) != "time-to-event":
        raise jp.InputError(
            "model= is for censored follow-up. Without follow-up, baseline columns are adjusted for as they are."
        )
    return not trial.uncensored


def doubly_robust(
    trial: jp.Trial, times: Any, combine: Any, model: Any, *, of_time: bool, adjust: Adjust, **options: Any
) -> jp.Estimate:
    """`combine` of the two sides' risks, or of their restricted means if `of_time`. `options` are `compare`'s."""
    names = names_in(adjust, [*trial.baseline, *trial.covariates])
    baseline = tuple(name for name in trial.baseline if name in names)
    strata = tuple(name for name in names if name not in baseline)
    if not baseline:
        raise jp.InputError(
            "model= needs baseline columns for its working models. Name them with baseline= (--baseline)."
        )
    method = (
        f"The {options['quantity'].name} is doubly robust, by augmented inverse-probability weighting. The working "
        "models for the event and for censoring are Cox models, with a baseline hazard for each side, in "
        f"{', '.join(baseline + strata)}"
    )
    estimand = functools.partial(
        _augmented, combine=combine, baseline=baseline, strata=strata, steps=model.steps, of_time=of_time
    )
    # The working models use the baseline columns, so `compare` adjusts only for the strata.
    return jp.compare(trial, estimand, times, adjust=strata, method=method, check=False, **options)


@jp.pure
def _augmented(
    arm: jp.Comparison,
    t: Array,
    *,
    combine: Any,
    baseline: tuple[str, ...],
    strata: tuple[str, ...],
    steps: int,
    of_time: bool,
) -> Any:
    everyone, both = arm.population, arm.measure
    time, code = both["time"], both["event"]
    if len(time) * steps > _MOST_ROWS_BY_STEPS:
        raise jp.InputError(
            f"There are {len(time) * steps:,} rows times steps; the limit is {_MOST_ROWS_BY_STEPS:,}. Use "
            "jp.models.cox(steps=...) with fewer. A design's population is too large for model=, so give expected a "
            "smaller population_size=, or plan that analysis with jp.simulate."
        )
    x = everyone.regressors(baseline + strata, categorical=strata)
    x = x - jax.lax.stop_gradient(everyone.mean(x))
    spread = jax.lax.stop_gradient(jnp.sqrt(everyone.mean(x**2)))
    x = jnp.where((everyone.counts > 0)[:, None] & (spread > 1e-9), x / jnp.where(spread > 0, spread, 1.0), 0.0)
    sides = [both.given(active=side) for side in (True, False)]
    causes = [code != 0] if of_time or len(both.levels("event")) == 2 else [code == 1, code > 1]
    events = [_fits(sides, x, happens & (time <= t), ties_stay=~happens) for happens in causes]
    censoring = _fits(sides, x, (code == 0) & (time < t), ties_stay=jnp.zeros(time.shape, bool))
    grid = _grid(both, t, steps)
    parts = [_on_one_side(sides[i], [fits[i] for fits in events], censoring[i], grid, t, of_time) for i in range(2)]
    residual, weight = (jnp.where(both["active"], parts[0][k], parts[1][k]) for k in (1, 2))

    arm.warn(where=((both.counts > 0) & (weight > _EXTREME_WEIGHT)).any(), flag=jp.Flag.EXTREME_WEIGHTS)
    counted = both.unweighted.counts @ ((code == 1) & (time <= t))
    arm.warn(where=counted < _FEWEST_PER_COLUMN * both.regressors(baseline).shape[1], flag=jp.Flag.MANY_COVARIATES)
    corrections = arm.standardize(lambda P: P.mean(residual))
    return combine(*(everyone.mean(part[0]) + correction for part, correction in zip(parts, corrections, strict=True)))


def _ratio(top: Array, bottom: Array, valid: Array) -> Array:
    """0 where it is not `valid`. Masking only the result would leave a NaN gradient."""
    return jnp.where(valid, top, 0.0) / jnp.where(valid, bottom, 1.0)


def _fits(sides: list[jp.Measure], x: Array, happens: Array, ties_stay: Array) -> list[_Fit]:
    """One model's coefficients, shared by the sides. `ties_stay` says who, ending at such a time, was still at risk."""
    total = sum(P.counts.sum() for P in sides)

    def relative(coefficients: Array) -> Array:
        return jnp.exp(jnp.clip(x @ coefficients, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def score(_: jp.Measure, coefficients: Array) -> Array:
        def of_side(P: jp.Measure) -> Array:
            sums = jp.at_risk(P, jnp.column_stack([jnp.ones(len(x)), x]) * relative(coefficients)[:, None])
            return P.counts.sum() * P.mean(happens[:, None] * (x - _ratio(sums[:, 1:], sums[:, :1], sums[:, :1] > 0)))

        return (sum(map(of_side, sides)) - coefficients / _PRIOR_SD**2) / total

    ratios = relative(jp.solve(score, sides[0], jnp.zeros(x.shape[1])))

    def baseline(P: jp.Measure) -> _Fit:
        # This form gives Kaplan-Meier itself when the coefficients are zero, however many times are tied.
        values = jnp.stack([happens, ties_stay, jnp.ones(len(x))], axis=1) * ratios[:, None]
        later = jp.at_risk(P, values, strict=True)
        tied = jp.at_risk(P, values) - later
        ending, going_on = tied[:, 0], later[:, 2] + tied[:, 1]
        counted = happens & (P.counts > 0) & (ending > 0)
        step = jnp.where(going_on > 0, jnp.log1p(_ratio(ending, going_on, counted & (going_on > 0))), _LARGEST_EXPONENT)
        return _Fit(ratios, _ratio(step, ending, counted))

    return list(map(baseline, sides))


def _grid(P: jp.Measure, t: Array, steps: int) -> Array:
    """Event times that cut the events through `t` into equal parts. The last is the last event."""
    time, is_event = P["time"], (P["event"] != 0) & (P["time"] <= t) & (P.counts > 0)
    reached = jax.lax.stop_gradient(jp.cumulative(P, is_event, by=time))
    wanted = reached.max() * (np.arange(1, steps + 1) / steps - 1e-9)
    return jnp.where(is_event & (reached >= wanted[:, None]), time, t).min(axis=1)


def _on_one_side(
    P: jp.Measure, events: list[_Fit], censoring: _Fit, grid: Array, t: Array, of_time: bool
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
            _ratio(P.mean((density * time)[:, None] * within), total, total > 0)[:, None], each[0].shape
        )
    else:
        payoff = _ratio(each[0], hazard, hazard > 0) if len(each) > 1 else jnp.ones(each[0].shape)

    def back(later: Any, step: Any) -> tuple[Any, Any]:
        return (earlier := later - jnp.expm1(-step[0]) * (step[1] - later)), earlier

    # What is expected of someone who is free of events at each edge, and then through the stretch after it.
    at_the_end = jnp.full(time.shape, t if of_time else 0.0)
    ahead = jnp.vstack([jax.lax.scan(back, at_the_end, (hazard, payoff), reverse=True)[1], at_the_end])
    early = _ratio(P.mean(density[:, None] * (within & (time[:, None] < grid))), total, total > 0)
    during = jnp.vstack([ahead[:-1] + jnp.diff(ahead, axis=0) * early[:, None] / 2, at_the_end])

    lost_before = jnp.minimum(
        P.mean(censoring.density[:, None] * (time[:, None] < edges))[:, None],
        jp.cumulative(P, censoring.density, by=time, strict=True),
    )
    weights = jnp.exp(jnp.minimum(lost_before * censoring.relative, _LARGEST_EXPONENT))
    when_lost = jnp.where((time >= edges[:-1, None]) & (time < edges[1:, None]), during, 0.0).sum(axis=0)
    seen = jnp.minimum(time, t) if of_time else (code == 1) & (time <= t)
    augmented = jnp.where((code == 0) & (time < t), when_lost, seen) * weights[-1] - (
        during * jnp.diff(weights, axis=0)
    ).sum(axis=0)
    return ahead[0], augmented - ahead[0], weights[-1]
