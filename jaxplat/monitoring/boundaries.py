"""Group-sequential boundaries, from spending functions or from lists of z."""

from __future__ import annotations

import dataclasses
import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..base import limits
from ..base.errors import InputError, between, listing
from ..base.labels import as_list
from ..compute.arrays import static_numbers
from ..compute.normal.across_looks import Walk, crossings
from ..compute.normal.basics import normal_quantile
from ..compute.roots import host_root
from ..results.display import Displayed
from .spending import Spending, obrien_fleming, spent_by

MOST_LOOKS = 50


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
        drift = host_root(lambda x: crossings(fractions, upper, lower(x), x).sum() - power, 0.0, 50.0, xtol=1e-9)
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
    walk, bounds = Walk.start(information), []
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
    walk, bounds = Walk.start(fractions, drift or 0.0), []
    for spend, high in zip(np.diff(spent_by(futility, fractions, 1 - power), prepend=0.0), upper, strict=True):
        bounds.append(min(walk.boundary(spend, upper=False), high))
        walk = walk.on(bounds[-1], high)
    return np.array(bounds)


def _listed(name: str, values: Any, count: int, none: float, what: str) -> np.ndarray:
    listed = [none if value is None else value for value in as_list(values)]
    if len(listed) != count or not all(isinstance(value, Real) and not math.isnan(value) for value in listed):
        raise InputError(
            f"{name} must be a spending function, None, or {count} numbers: a z for each {what}. It is {values!r:.80}."
        )
    return np.array(listed, float)
