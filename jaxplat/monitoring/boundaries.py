"""Group-sequential boundaries.

With the canonical correlation the score is a random walk, whose density among the trials still running is carried from
look to look by quadrature (Armitage, McPherson and Rowe). With any other, each boundary is solved by `next_boundary`.
"""

from __future__ import annotations

import dataclasses
import math
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..base import limits
from ..base.arrays import Array, namespace, repeated, static_numbers
from ..base.display import Displayed
from ..base.errors import InputError, between, listing
from ..base.labels import as_list
from ..estimates.normal import normal_points, normal_quantile, normal_tail, root_of, upper_quantile
from .spending import Spending, obrien_fleming, spent_by

if TYPE_CHECKING:
    from jaxtyping import Float

MOST_LOOKS = 50
_REACH = 8.5  # standard deviations
_POINTS = 10  # 2**10 for each earlier look
_HALVINGS = 32


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Boundaries(Displayed):
    """What `boundaries` found. A z at or above `efficacy` is a success, and one at or below `futility` stops the arm.

    Attributes:
        fractions: Of the information, at each look.
        efficacy: Infinite at a look that cannot stop for success.
        futility: Minus infinity at a look that cannot stop for futility. If any can, the last equals `efficacy`.
        inflation: The greatest information needed for the `power`, over that of a single look; None without one.
    """

    fractions: np.ndarray
    efficacy: np.ndarray
    futility: np.ndarray
    inflation: float | None
    drift: float | None  # the mean of the last z at which the power is reached

    @property
    def notes(self) -> tuple[str, ...]:
        """None: boundaries that are in doubt are refused."""
        return ()

    def to_frame(self) -> pd.DataFrame:
        """`look`, `fraction`, `efficacy`, `futility` and `alpha_spent`, which ignores futility."""
        spent = crossings(self.fractions, self.efficacy).cumsum()
        columns = {
            "fraction": self.fractions,
            "efficacy": self.efficacy,
            "futility": self.futility,
            "alpha_spent": spent,
        }
        return pd.DataFrame({"look": np.arange(1, len(spent) + 1), **columns})

    def _display(self) -> tuple[str, pd.DataFrame]:
        return "Boundaries" + (
            "" if self.inflation is None else f", with an inflation factor of {self.inflation:.4f}"
        ), self.to_frame()


def boundaries(
    fractions: Any,
    alpha: float = 0.025,
    efficacy: Any = obrien_fleming,
    futility: Any = None,
    power: float | None = None,
) -> Boundaries:
    """One-sided boundaries for looks whose z have the correlation sqrt(t_i / t_j). Futility is non-binding.

    Args:
        fractions: The share of the information at each look, rising to 1.
        alpha: The one-sided level.
        efficacy: A spending function, a z for each look, or None to test only at the last.
        futility: A z for each interim look, a spending function of the type II error, or None.
        power: Gives the inflation factor. Futility spending needs it.

    Returns:
        A result with `.efficacy`, `.futility` and `.inflation`.

    >>> boundaries([1 / 3, 2 / 3, 1]).efficacy.round(4)
    array([3.7103, 2.5114, 1.993 ])
    """
    from scipy.optimize import brentq

    fractions, alpha = rising("fractions", fractions), between("alpha", alpha, 0, 0.5)
    if abs(fractions[-1] - 1) > 1e-6:
        raise InputError(f"The last of the fractions must be 1, not {fractions[-1]:g}. Divide them by it.")
    power = None if power is None else between("power", power, alpha, 1)
    if callable(futility) and power is None:
        raise InputError("Futility spending shares out the type II error, so give power= too.")
    upper = efficacy_boundaries(fractions, fractions, alpha, efficacy, len(fractions), ends=True)

    def lower(drift: float | None) -> np.ndarray:
        return futility_boundaries(fractions, upper, futility, power, drift, len(fractions))

    drift = inflation = None
    if power is not None:
        drift = brentq(lambda x: crossings(fractions, upper, lower(x), x).sum() - power, 0.0, 50.0, xtol=1e-9)
        inflation = (drift / (normal_quantile(1 - alpha) + normal_quantile(power))) ** 2
    bounds = lower(drift)
    if (crossed := np.flatnonzero(bounds[:-1] >= upper[:-1])).size:
        k = crossed[0]
        raise InputError(
            f"The boundaries cross at look {k + 1}: futility is {bounds[k]:.4g}, and efficacy {upper[k]:.4g}. "
            "Futility must lie below."
        )
    bounds[-1] = upper[-1] if futility is not None else -np.inf
    return Boundaries(fractions, upper, bounds, inflation, drift)


def rising(name: str, values: Any) -> np.ndarray:
    """One positive number for each look, in order."""
    static_numbers(name, values)
    numbers = np.atleast_1d(np.asarray(values, float))
    limits.check(len(numbers), MOST_LOOKS, "looks")
    if not (np.diff(numbers, prepend=0.0) > 0).all():
        raise InputError(
            f"The looks are out of order: {name} must be positive and increasing, not {listing(numbers.tolist())}."
        )
    return numbers


def efficacy_boundaries(
    times: np.ndarray, information: np.ndarray, alpha: float, efficacy: Any, planned: int, *, ends: bool
) -> np.ndarray:
    """For the looks so far, of `planned` in all.

    Error is spent by the `times`; if it `ends`, the last spends the rest.
    """
    if efficacy is not None and not callable(efficacy):
        given = _listed("efficacy", efficacy, planned, np.inf, "look")
        if np.isinf(given[-1]):
            raise InputError("The last look needs a finite efficacy boundary.")
        return np.append(given[: len(times) - 1], given[-1 if ends else len(times) - 1])
    walk, bounds = _Walk.start(information), []
    for spend in np.diff(cumulative_alpha(times, alpha, efficacy, ends=ends), prepend=0.0):
        bounds.append(walk.boundary(spend, upper=True))
        walk = walk.on(-np.inf, bounds[-1])
    return np.array(bounds)


def cumulative_alpha(times: np.ndarray, alpha: float, efficacy: Spending | None, *, ends: bool) -> np.ndarray:
    spent = np.zeros(len(times)) if efficacy is None else spent_by(efficacy, times, alpha)
    return np.append(spent[:-1], alpha) if ends else spent


def futility_boundaries(
    fractions: np.ndarray, upper: np.ndarray, futility: Any, power: float | None, drift: float | None, planned: int
) -> np.ndarray:
    if futility is None:
        return np.full(len(fractions), -np.inf)
    if not callable(futility):
        return np.append(_listed("futility", futility, planned - 1, -np.inf, "interim look"), -np.inf)[: len(fractions)]
    assert power is not None
    walk, bounds = _Walk.start(fractions, drift or 0.0), []
    for spend, high in zip(np.diff(spent_by(futility, fractions, 1 - power), prepend=0.0), upper, strict=True):
        bounds.append(min(walk.boundary(spend, upper=False), high))
        walk = walk.on(bounds[-1], high)
    return np.array(bounds)


def crossings(
    fractions: np.ndarray, upper: np.ndarray, lower: np.ndarray | None = None, drift: float = 0.0
) -> np.ndarray:
    """The chance of success at each look."""
    walk, chances = _Walk.start(fractions, drift), []
    for low, high in zip(np.full(len(upper), -np.inf) if lower is None else lower, upper, strict=True):
        chances.append(walk.beyond(high, upper=True))
        walk = walk.on(low, high)
    return np.array(chances)


def _listed(name: str, values: Any, count: int, none: float, what: str) -> np.ndarray:
    listed = [none if value is None else value for value in as_list(values)]
    if len(listed) != count or not all(isinstance(value, Real) and not math.isnan(value) for value in listed):
        raise InputError(
            f"{name} must be a spending function, None, or {count} numbers: a z for each {what}. It is {values!r:.80}."
        )
    return np.array(listed, float)


class _Walk(NamedTuple):
    """Where the score stands, with what chance, among the trials that have not stopped."""

    score: np.ndarray
    chance: np.ndarray
    times: np.ndarray  # now, and then at each later look
    drift: float

    @classmethod
    def start(cls, fractions: np.ndarray, drift: float = 0.0) -> _Walk:
        return cls(np.zeros(1), np.ones(1), np.append(0.0, fractions), drift)

    def _steps_to(self, z: Any) -> np.ndarray:
        step = max(self.times[1] - self.times[0], 1e-6 * self.times[1])
        return (np.asarray(z)[..., None] * math.sqrt(self.times[1]) - self.score - self.drift * step) / math.sqrt(step)

    def beyond(self, z: float, *, upper: bool) -> float:
        from scipy.special import ndtr

        return float(ndtr(self._steps_to(z) * (-1 if upper else 1)) @ self.chance)

    def boundary(self, spend: float, *, upper: bool) -> float:
        from scipy.optimize import brentq

        far = math.inf if upper else -math.inf
        if spend < 1e-200 or spend >= self.chance.sum():
            return far if spend < 1e-200 else -far
        return brentq(lambda z: self.beyond(z, upper=upper) / spend - 1, -60, 60, xtol=1e-11, maxiter=500)

    def on(self, low: float, high: float) -> _Walk:
        """Past the next look, which stops whatever is not between these."""
        if len(self.times) == 2:
            return self
        now, steps = self.times[1], np.maximum(np.diff(self.times[:3]), 1e-6 * self.times[1])
        centre = self.drift * math.sqrt(now)
        low, high = max(low, centre - _REACH), min(high, centre + (_REACH if math.isinf(high) else 40))
        if high <= low:
            return _Walk(np.zeros(1), np.zeros(1), self.times[1:], self.drift)
        # A panel of eight Gauss-Legendre points for every two standard deviations of the shorter step.
        panels = min(math.ceil((high - low) * math.sqrt(now / steps.min()) / 2), 400)
        nodes, weights = np.polynomial.legendre.leggauss(8)
        half = (high - low) / panels / 2
        z = (low + half * (1 + 2 * np.arange(panels)[:, None] + nodes)).ravel()
        density = np.exp(-(self._steps_to(z) ** 2) / 2) @ self.chance * math.sqrt(now / steps[0] / (2 * math.pi))
        return _Walk(z * math.sqrt(now), density * half * np.tile(weights, panels), self.times[1:], self.drift)


def next_boundary(
    correlation: Float[Array, "look look"], earlier: Float[Array, " look"], look: Any, spent: Any
) -> Array:
    """The boundary at `look` that brings the chance of any crossing so far to `spent`, for any correlation.

    `earlier` is infinite at the looks that were not held. The chance is that of crossing now, plus that of crossing
    only earlier. The second is small, and is counted over fixed points at which one earlier look is made to cross.
    """
    xp, count = namespace(correlation, earlier, look, spent), len(earlier)
    points = normal_points(_POINTS, count + 1)
    free = points[:, 1:] @ root_of(correlation).T
    tails = normal_tail(earlier[:-1])
    forced = upper_quantile(xp.maximum(tails[:, None], 1e-300) * normal_tail(points[:, 0]))
    z = free + (forced - free.T[:-1])[..., None] * correlation[:-1, None]
    weights = tails[:, None] / xp.maximum((z >= earlier - 1e-9).sum(axis=2), 1) / len(points)
    now = (z * (np.arange(count) == look)).sum(axis=2)

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        c, step = state
        return xp.where(normal_tail(c) + xp.where(now < c, weights, 0.0).sum() > spent, c + step, c - step), step / 2

    c = repeated(halve, (xp.asarray(20.0), xp.asarray(10.0)), _HALVINGS, traced=xp is jnp)[0]
    return xp.where(spent > weights.sum(), c, xp.inf)
