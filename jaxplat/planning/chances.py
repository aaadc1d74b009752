"""The chances that a rule stops each arm at each look, and what follows for the trial. All are smooth.

One arm's looks are integrated by recursive quadrature. Given the controls, the arms are independent. So whatever
concerns several arms is a product of their own chances, averaged over fixed points for the controls.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from ..compute.arrays import Array, Bool, Float
from ..compute.normal.across_looks import Walk
from ..compute.normal.basics import ndtri, normal_points, sobol_points
from ..compute.pieces import piece
from .look_laws import Law

_PANELS = 20
_LEAST_STEP = 0.02  # of the information, that so many panels resolve
_FAR = 1e3  # in place of an infinite boundary, which would make NaN of a derivative


class Chances(NamedTuple):
    """Of stopping at each look, if no other arm matters. What is left of 1 reaches the end without success."""

    success: Float[Array, "... arm look"]
    futility: Float[Array, "... arm look"]


class Alone(NamedTuple):
    """Each arm by itself. The boundaries are in standard deviations from its z's mean."""

    lower: Float[Array, "arm look"]
    upper: Float[Array, "arm look"]
    chances: Chances


@piece
def each_alone(law: Law, efficacy: Array, futility: Array) -> Alone:
    is_tested = ~jnp.isnan(law.means)
    means = jnp.clip(jnp.where(is_tested, law.means + law.lift, 0.0), -100, 100)
    upper = jnp.where(is_tested, (jnp.clip(efficacy, -_FAR, _FAR) - means) / law.spread, _FAR)
    lower = jnp.minimum(jnp.where(is_tested, (jnp.clip(futility, -_FAR, _FAR) - means) / law.spread, -_FAR), upper)
    return Alone(lower, upper, jax.vmap(_one_arm)(lower, upper, law.within_arms(law.correlation), is_tested))


@piece
def arm_figures(law: Law, alone: Alone, *, stops_trial: bool) -> dict[str, Array]:
    """By arm and look, `efficacy_rate` and `futility_rate`; by arm, `participants`, `events` and `duration`."""
    arms, looks = law.dates.shape

    def figures(chances: Chances) -> dict[str, Array]:
        course, own = _Course(law, chances, stops_trial), np.eye(arms, dtype=bool)
        unbeaten = _product(course.unbeaten, ~own).reshape(-1, arms, looks, arms)[
            :, np.arange(arms), :, np.arange(arms)
        ]
        unbeaten, going = unbeaten.swapaxes(0, 1), course.goes_on(own).mean(axis=0)
        return {
            "efficacy_rate": (chances.success * unbeaten).mean(axis=0),
            "futility_rate": (chances.futility * unbeaten).mean(axis=0),
            "participants": course.mean_of(law.enrolled[:, :arms], going),
            "events": course.mean_of(law.comparison_events, going),
            "duration": course.mean_of(law.dates.reshape(-1, 1), going),
        }

    return _over_the_controls(figures, law, alone, matters=stops_trial and arms > 1)


@piece
def trial_figures(law: Law, alone: Alone, in_null: Array, *, stops_trial: bool, is_open: Any) -> dict[str, Array]:
    """The whole trial's `participants`, `events`, `duration` and `familywise_error`. `is_open` is by arm and window."""
    arms = len(law.dates)
    groups = np.vstack([np.eye(arms, dtype=bool), np.array(is_open).T])  # Each enrolls while one of its arms is open.
    everyone = np.ones((1, arms), bool)

    def figures(chances: Chances) -> dict[str, Array]:
        course = _Course(law, chances, stops_trial)
        going, running = course.goes_on(groups).mean(axis=0), course.goes_on(everyone).mean(axis=0)
        # An event counts if its group was open at entry, and the trial is still running when it happens.
        others_go_on = _product(course.unbeaten, ~groups) - _product(course.closed, ~groups)
        closed_first = jnp.einsum("pig,pjg->ijg", _product(course.closed, groups), others_go_on) / len(others_go_on)
        order = course.order
        new = jnp.diff(jnp.diff(law.events[order][:, order], axis=0, prepend=0.0), axis=1, prepend=0.0)
        return {
            "participants": course.mean_of(law.enrolled, going).sum(),
            "events": (new * (running - closed_first)[order][:, order]).sum(),
            "duration": course.mean_of(law.dates.reshape(-1, 1), running)[0],
            "familywise_error": course.any_success(in_null).mean(),
        }

    return _over_the_controls(figures, law, alone, matters=arms > 1)


class _Course:
    """At each point, each arm's chances just before the date of every look, of any arm."""

    def __init__(self, law: Law, chances: Chances, stops_trial: bool) -> None:
        self.chances, self.stops_trial, self.dates = chances, stops_trial, law.dates
        self.order = jnp.argsort(law.dates.ravel())
        before = law.dates < law.dates.reshape(-1, 1, 1) * (1 - 1e-9)
        stopped = jnp.where(
            before[..., -1], 1.0, jnp.einsum("pal,eal->pea", chances.success + chances.futility, 1.0 * before)
        )
        # Whether it has yet to end the trial, and whether it has closed without doing so.
        self.unbeaten = 1 - stops_trial * jnp.einsum("pal,eal->pea", chances.success, 1.0 * before)
        self.closed = self.unbeaten - (1 - stopped)

    def goes_on(self, sets: Bool[np.ndarray, "set arm"]) -> Float[Array, "point look set"]:
        """The chance that some arm of each set is still open."""
        return _product(self.unbeaten, ~sets) * (_product(self.unbeaten, sets) - _product(self.closed, sets))

    def mean_of(self, totals: Float[Array, "look set"], going: Float[Array, "look set"]) -> Float[Array, " set"]:
        """Of what grows with the date for as long as each set goes on."""
        return (jnp.diff(totals[self.order], axis=0, prepend=0.0) * going[self.order]).sum(axis=0)

    def any_success(self, among: Bool[Array, " arm"]) -> Float[Array, " point"]:
        if not self.stops_trial:
            return 1 - _product(1 - self.chances.success.sum(axis=-1), among[None])[:, 0]
        # Looks on one date see the same state, so only the last of them sees any change after it.
        at_the_end = 1 - self.chances.success.sum(axis=-1)[:, None]
        unbeaten = jnp.concatenate([self.unbeaten[:, self.order], at_the_end], axis=1)
        theirs, others = (_product(unbeaten, x[None])[..., 0] for x in (among, ~among))
        return (others[:, :-1] * -jnp.diff(theirs, axis=1)).sum(axis=1)


def _product(chances: Float[Array, "... arm"], sets: Any) -> Float[Array, "... set"]:
    return jnp.exp(jnp.log(jnp.maximum(chances, 1e-30)) @ (1.0 * sets).T)


def _over_the_controls(
    figures: Callable[[Chances], dict[str, Array]], law: Law, alone: Alone, *, matters: bool
) -> dict[str, Array]:
    """The exact figures for independent arms, plus what the points show that their shared controls add."""
    arms, looks = law.dates.shape
    exact = figures(jax.tree.map(lambda x: x[None], alone.chances))
    if not matters:
        return exact
    power = 13 if law.dates.size <= 40 else 10
    points = normal_points(power, 2 * law.dates.size)
    # Each arm's last look comes first, since the first dimensions of Sobol points are the best spread.
    order = np.arange(law.dates.size).reshape(arms, looks).T[::-1].ravel()
    shared = points[:, : len(order)] @ _root(law.shared[order][:, order])[np.argsort(order)].T
    uniforms = sobol_points(power, 2 * law.dates.size)[:, len(order) :].reshape(-1, looks, arms).T
    rest = jax.vmap(_root)(law.within_arms(law.correlation - law.shared))
    given = jax.vmap(_in_turn, (0, 0, 0, 1, 0), 1)(
        alone.lower, alone.upper, rest, shared.reshape(-1, arms, looks), uniforms
    )
    together, apart = figures(given), figures(jax.tree.map(lambda x: x.mean(axis=0, keepdims=True), given))
    return jax.tree.map(lambda a, b, c: jnp.maximum(a + b - c, 0.0), exact, together, apart)


def _one_arm(lower: Array, upper: Array, correlation: Array, is_tested: Array) -> Chances:
    """Quadrature is exact for the random walk nearest these looks. Fixed points add any departure from it."""
    looks = len(upper)

    def earlier(later: Any, look: tuple[Array, Array]) -> tuple[Any, Array]:
        time = jnp.clip(look[0] ** 2, 1e-6 * later, later * (1 - min(_LEAST_STEP, 0.5 / looks)))
        return jnp.where(look[1], time, later), time

    times = jnp.append(jax.lax.scan(earlier, 1.0, (correlation[-1, :-1], is_tested[:-1]), reverse=True)[1], 1.0)

    def hold(walk: Walk, look: tuple[Array, ...]) -> tuple[Walk, Chances]:
        time, low, high, is_tested = look
        time = jnp.where(is_tested, time, 2.0)  # Nothing crosses there, and the walk stays as it was.
        chances = Chances(walk.beyond(time, high, upper=True), walk.beyond(time, low, upper=False))
        after = walk.past(time, low, jnp.minimum(high, 8.5), time)
        return jax.tree.map(lambda new, old: jnp.where(is_tested, new, old), after, walk), chances

    walked = jax.lax.scan(hold, Walk.start(panels=_PANELS), (times, lower, upper, is_tested))[1]
    if looks == 1:
        return walked
    nearest = jnp.sqrt(jnp.minimum(times[:, None], times) / jnp.maximum(times[:, None], times))
    nearest = jnp.where((is_tested[:, None] & is_tested) | np.eye(looks, dtype=bool), nearest, 0.0)
    uniforms = sobol_points(10, looks).T
    both = jax.vmap(lambda x: _in_turn(lower, upper, _root(x), jnp.zeros((1, looks)), uniforms))(
        jnp.stack([correlation, nearest])
    )
    return jax.tree.map(lambda a, b: jnp.maximum(a + (b[0] - b[1]).mean(axis=0), 0.0), walked, both)


def _in_turn(lower: Array, upper: Array, root: Array, centres: Float[Array, "point look"], uniforms: Array) -> Chances:
    """Genz's separation of variables. At each point, one path gives the chances at all the looks."""

    def hold(path: Any, k: Array) -> tuple[Any, Chances]:
        going, draws = path
        mean = centres[:, k] + root[k] @ draws
        low, high = (ndtr(jnp.clip((limit[k] - mean) / root[k, k], -30, 30)) for limit in (lower, upper))
        drawn = ndtri(jnp.clip(low + jnp.asarray(uniforms)[k] * (high - low), 1e-14, 1 - 1e-14))
        return (going * (high - low), draws.at[k].set(drawn)), Chances(going * (1 - high), going * low)

    start = jnp.ones(uniforms.shape[1]), jnp.zeros(uniforms.shape)
    return jax.tree.map(jnp.transpose, jax.lax.scan(hold, start, jnp.arange(len(upper)))[1])


def _root(covariance: Array) -> Array:
    return jnp.linalg.cholesky(covariance + 1e-7 * np.eye(len(covariance)))
