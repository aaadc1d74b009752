"""The chance that one arm's z crosses a boundary at some look, for NumPy arrays and tracers alike.

With the canonical correlation the score is a random walk, whose density among the trials still running is carried from
look to look by quadrature (Armitage, McPherson and Rowe). With any other, each boundary is solved by `next_boundary`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Float, each_in_turn, namespace
from ..roots import bisect, host_root, root
from .across_arms import all_below
from .basics import normal_points, normal_tail, root_of, upper_quantile

_REACH = 8.5  # standard deviations
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)  # of one panel
_MOST_PANELS = 400
_BLOCK = 64  # Compiled code has room for the most panels, and loops over only those blocks of nodes that are in use.
_POINTS = 10  # 2**10 for each earlier look
_HALVINGS = 32


class Walk(NamedTuple):
    """Where z stands at one look, and with what chance, among the trials that have not stopped.

    Its nodes lie in `panels` equal panels, from `low` upward. Times are amounts of information, in any unit.
    """

    time: Any
    drift: Any  # the mean of z at a time of 1
    low: Any
    half_width: Any
    panels: Any
    chance: Array

    @classmethod
    def start(cls, drift: Any = 0.0, *, traced: bool = False, panels: int = 0) -> Walk:
        """With a fixed number of `panels`, it is smooth in all its numbers, and JAX can differentiate it."""
        if panels:
            chance = jnp.zeros(panels * len(_NODES)).at[0].set(1.0)
            return cls(jnp.full((), 1e-200), jnp.asarray(drift, float), jnp.zeros(()), jnp.zeros(()), panels, chance)
        if not traced:
            return cls(0.0, drift, 0.0, 0.0, 1, np.ones(1))
        chance = jnp.zeros((_MOST_PANELS * len(_NODES) // _BLOCK, _BLOCK)).at[0, 0].set(1.0)
        return cls(jnp.zeros(()), jnp.asarray(drift, float), jnp.zeros(()), jnp.zeros(()), jnp.ones((), int), chance)

    def beyond(self, time: Any, z: Any, *, upper: bool) -> Any:
        """The chance of reaching the look at `time`, with a z above this one (or below it)."""
        return self._mean_of(lambda steps: normal_tail(steps if upper else -steps), time, z)

    def boundary(self, time: Any, spend: Any, *, upper: bool) -> Any:
        """The z beyond which that chance is `spend`."""
        xp, far = self._xp, math.inf if upper else -math.inf
        is_solvable = (spend >= 1e-200) & (spend < self.chance.sum())

        def surplus(z: Any) -> Any:
            return self.beyond(time, z, upper=upper) / xp.where(is_solvable, spend, 1.0) - 1

        z: Any
        if self._is_smooth:
            z = root(lambda z: surplus(z) * (-1 if upper else 1), -60.0, 60.0, 22)
        elif xp is jnp:
            z = bisect(lambda z: (surplus(z) < 0) == upper, -60.0, 60.0, 42, traced=True)[1]
        else:
            z = host_root(surplus, -60, 60, xtol=1e-11) if is_solvable else math.nan
        return xp.where(is_solvable, z, xp.where(spend < 1e-200, far, -far))[()]

    def past(self, time: Any, low: Any, high: Any, next_time: Any) -> Walk:
        """The walk after a look at `time`, which stops whatever is not between `low` and `high`."""
        xp = self._xp
        step, next_step = _step(self.time, time), _step(time, next_time)
        centre = self.drift * xp.sqrt(time)
        low = xp.clip(low, centre - _REACH, centre + 40)
        high = xp.maximum(xp.minimum(high, centre + xp.where(xp.isinf(high), _REACH, 40)), low)
        # A panel for every two standard deviations of the shorter step.
        wanted = xp.ceil((high - low) * xp.sqrt(time / xp.minimum(step, next_step)) / 2)
        panels = xp.clip(xp.nan_to_num(wanted), 1, _MOST_PANELS).astype(int)
        panels = len(self.chance) // len(_NODES) if self._is_smooth else panels
        after = Walk(time, self.drift, low, (high - low) / panels / 2, panels, self.chance)

        def chance_at(node: Array) -> Array:
            z, weight = after._quadrature(node)
            density = self._mean_of(lambda steps: xp.exp(-(steps**2) / 2), time, z)
            return density * xp.sqrt(time / step / (2 * math.pi)) * weight

        if self.chance.ndim == 1:
            return after._replace(chance=chance_at(np.arange(panels * len(_NODES))))
        empty = jnp.zeros_like(self.chance)
        return after._replace(chance=after._over_blocks(lambda i, node, x: x.at[i].set(chance_at(node)), empty))

    @property
    def _xp(self) -> Any:
        return np if isinstance(self.chance, np.ndarray) else jnp

    @property
    def _is_smooth(self) -> bool:
        return self._xp is jnp and self.chance.ndim == 1

    def _quadrature(self, node: Array) -> tuple[Array, Array]:
        """The z and the weight of each of a run of nodes, which begins with a panel."""
        nodes, weights = np.resize(_NODES, len(node)), np.resize(_WEIGHTS, len(node))
        panel = node // len(_NODES)
        return self.low + self.half_width * (1 + 2 * panel + nodes), self.half_width * weights * (panel < self.panels)

    def _mean_of(self, function: Callable[[Array], Array], time: Any, z: Any) -> Any:
        """Of the standard deviations that the score must move by `time` to reach each z."""
        xp, step = self._xp, _step(self.time, time)
        needed = xp.asarray(z)[..., None] * xp.sqrt(time) - self.drift * step

        def share(node: Array, chance: Array) -> Array:
            scores = self._quadrature(node)[0] * xp.sqrt(self.time)
            return (function((needed - scores) / xp.sqrt(step)) * chance).sum(axis=-1)

        if self.chance.ndim == 1:
            return share(np.arange(len(self.chance)), self.chance)
        return self._over_blocks(lambda i, node, total: total + share(node, self.chance[i]), jnp.zeros(jnp.shape(z)))

    def _over_blocks(self, update: Callable[[Any, Array, Any], Array], start: Array) -> Array:
        blocks = -(-self.panels * len(_NODES) // _BLOCK)
        return jax.lax.fori_loop(0, blocks, lambda i, x: update(i, i * _BLOCK + np.arange(_BLOCK), x), start)


def _step(time: Any, later: Any) -> Any:
    return namespace(time, later).maximum(later - time, 1e-6 * later)


def walk_to(
    now: Any,
    times: Float[Array, " look"],
    lower: Float[Array, " look"],
    upper: Float[Array, " look"],
    drift: Any = 0.0,
    panels: int = 0,
) -> Walk:
    """The walk through those of these looks that come before `now` and have a boundary.

    Looks with the same information have the same z, so they count as one, with the tightest of their boundaries.
    """
    xp = namespace(now, times, lower, upper, drift)
    times = xp.where((xp.isfinite(lower) | xp.isfinite(upper)) & (times < now), times, now)

    def onward(state: tuple[Walk, Any]) -> tuple[Walk, Any]:
        walk, time = state
        low, high = xp.where(times == time, lower, -np.inf).max(), xp.where(times == time, upper, np.inf).min()
        next_time = xp.where(times > time, times, now).min()
        return walk.past(time, low, high, next_time), next_time

    def onward_if_due(_: int, state: tuple[Walk, Any]) -> tuple[Walk, Any]:
        return jax.tree.map(lambda new, old: jnp.where(state[1] < now, new, old), onward(state), state)

    state = Walk.start(drift, traced=xp is jnp, panels=panels), times.min()
    if panels:  # A loop of fixed length can be differentiated in reverse.
        return jax.lax.fori_loop(0, len(times) - 1, jax.checkpoint(onward_if_due), state)[0]
    if xp is jnp:
        return jax.lax.while_loop(lambda state: state[1] < now, onward, state)[0]
    while state[1] < now:
        state = onward(state)
    return state[0]


def crossings(times: np.ndarray, upper: np.ndarray, lower: np.ndarray | None = None, drift: float = 0.0) -> np.ndarray:
    """The chance of success at each look."""
    walk, chances = Walk.start(drift), []
    for k, time in enumerate(times):
        chances.append(walk.beyond(time, upper[k], upper=True))
        if k + 1 < len(times):
            walk = walk.past(time, -np.inf if lower is None else lower[k], upper[k], times[k + 1])
    return np.array(chances)


def next_boundary(
    correlation: Float[Array, "look look"], earlier: Float[Array, " look"], look: Any, spent: Any
) -> Array:
    """The boundary at `look` that brings the chance of any crossing so far to `spent`, for any correlation.

    `earlier` is infinite at the looks that were not held. The chance is that of crossing now, plus that of crossing
    only earlier. The second is small, and is counted over fixed points at which one earlier look is made to cross.
    """
    xp, count = namespace(correlation, earlier, look, spent), len(earlier)
    points = normal_points(_POINTS, count + 1)
    free, some = _root(correlation) @ points[:, 1:].T, slice(max(count - 1, 1))  # No look comes after the last.
    tails = normal_tail(earlier[some])[:, None]
    shifts = upper_quantile(xp.maximum(tails, 1e-300) * normal_tail(points[:, 0])) - free[some]

    def moved(shift: Array, with_others: Array) -> tuple[Array, Array]:
        """At each point, once one look's z is shifted into its tail: how many looks cross, and the z now."""
        crossed = (free + with_others[:, None] * shift >= earlier[:, None] - 1e-9).sum(axis=0, dtype=np.int32)
        return crossed, free[look] + with_others[look] * shift

    crossed, now = each_in_turn(moved, shifts, correlation[some])
    weights = tails / xp.maximum(crossed, 1) / len(points)

    def is_past(c: Array) -> Array:
        return ~(normal_tail(c) + xp.where(now < c, weights, 0.0).sum() > spent)

    c = sum(bisect(is_past, 0.0, 40.0, _HALVINGS, traced=xp is jnp)) / 2
    return xp.where(spent > weights.sum(), c, xp.inf)


def smooth_boundary(
    correlation: Float[Array, "look look"], earlier: Float[Array, " look"], look: Any, spent: Any
) -> Array:
    """`next_boundary` by separation of variables, which is slower, but smooth."""
    is_now = np.arange(len(earlier)) == look
    order = -np.arange(len(earlier))  # The later looks' boundaries are the tighter.
    found = root(lambda c: all_below(jnp.where(is_now, c, earlier), correlation, 11, order) - 1 + spent, 0.0, 8.0, 14)
    return jnp.where(spent < 1e-12, jnp.inf, found)


def bytes_for_next_boundary(looks: int) -> int:
    """Of the four arrays that it holds at once."""
    return 4 * 8 * looks * 2**_POINTS


def _root(correlation: Float[Array, "look look"]) -> Array:
    """`root_of`. Compiled code does without LAPACK, whose threads can all end up waiting on a large batch."""
    if namespace(correlation) is np:
        return root_of(correlation)

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(jnp.arange(len(rest)) >= k, rest[k] / jnp.sqrt(rest[k, k]), 0.0)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, correlation + 1e-9 * np.eye(len(correlation)), jnp.arange(len(correlation)))[1].T
