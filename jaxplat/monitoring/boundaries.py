"""Group-sequential boundaries, from spending functions or from lists of z."""

from __future__ import annotations

import dataclasses
import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..base import limits
from ..base.errors import InputError, between, listing, one_of, warn, whole
from ..base.labels import as_list
from ..compute.arrays import static_numbers
from ..compute.normal.across_looks import Walk, crossings
from ..compute.normal.basics import normal_quantile
from ..compute.roots import host_root
from ..results.display import Displayed
from .spending import obrien_fleming, spent_by

MOST_LOOKS = 50


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Boundaries(Displayed):
    """What `boundaries` found. A z at or above `efficacy` is a success, and one at or below `futility` stops the arm.

    Attributes:
        fractions: By which the error is spent, at each look.
        efficacy: Infinite at a look that cannot stop for success.
        futility: Minus infinity at a look that cannot stop for futility. If any can, the last equals `efficacy`.
        inflation: The greatest information needed for the `power`, over that of a single look; None without one.
    """

    fractions: np.ndarray
    efficacy: np.ndarray
    futility: np.ndarray
    inflation: float | None
    drift: float | None  # the mean of the last z at which the power is reached
    information: np.ndarray  # as a share of the last look's
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """`look`, `fraction`, `efficacy`, `futility` and `alpha_spent`, which ignores futility."""
        spent = crossings(self.information, self.efficacy).cumsum()
        columns = {
            "fraction": self.fractions,
            "efficacy": self.efficacy,
            "futility": self.futility,
            "alpha_spent": spent,
        }
        return pd.DataFrame({"look": np.arange(1, len(spent) + 1), **columns})

    def conditional_power(self, look: int, statistic: float, drift: float | str = "trend") -> float:
        """The chance of crossing an efficacy boundary at a later look, given one look's z. Futility is ignored.

        Args:
            look: An interim look, from 1.
            statistic: Its z.
            drift: The z expected at the last look; "trend" for the one that this z suggests; "null" for 0; or
                "predictive", which averages over the drift's posterior under a flat prior.

        >>> round(boundaries([1 / 3, 2 / 3, 1]).conditional_power(look=1, statistic=1.2), 4)
        0.5475
        """
        if len(self.fractions) == 1:
            raise InputError("Conditional power is for an interim look, and these boundaries have none.")
        look = whole("look, an interim one,", look, 1, len(self.fractions) - 1)
        statistic = between("statistic", statistic, -math.inf, math.inf)
        return chance_of_success(self.information[look - 1 :], self.efficacy[look:], statistic, checked_drift(drift))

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
    found = planned_boundaries(fractions, None, alpha, efficacy, futility, power)
    warn(*found.notes)
    return found


def planned_boundaries(
    fractions: Any, information: np.ndarray | None, alpha: float, efficacy: Any, futility: Any, power: float | None
) -> Boundaries:
    """Error is spent by the `fractions`. The correlation comes from the `information`, which by default is the same."""
    fractions, alpha = rising("fractions", fractions), between("alpha", alpha, 0, 0.5)
    if abs(fractions[-1] - 1) > 1e-6:
        raise InputError(f"The last of the fractions must be 1, not {fractions[-1]:g}. Divide them by it.")
    power = None if power is None else between("power", power, alpha, 1)
    if callable(futility) and power is None:
        raise InputError("Futility spending shares out the type II error, so give power= too.")
    times = fractions if information is None else information
    upper = _efficacy_boundaries(fractions, times, alpha, efficacy)

    def lower(drift: float | None) -> np.ndarray:
        if futility is None:
            return np.full(len(fractions), -np.inf)
        if not callable(futility):
            return np.append(_listed("futility", futility, len(fractions) - 1, -np.inf, "interim look"), -np.inf)
        assert power is not None
        return _spent_futility(times, upper, spent_by(futility, fractions, 1 - power), drift or 0.0)

    drift = inflation = None
    if power is not None:
        drift = host_root(lambda x: crossings(times, upper, lower(x), x).sum() - power, 0.0, 50.0, xtol=1e-9)
        inflation = (drift / (normal_quantile(1 - alpha) + normal_quantile(power))) ** 2
    bounds = lower(drift)
    if (crossed := np.flatnonzero(bounds[:-1] >= upper[:-1])).size:
        k = crossed[0]
        raise InputError(
            f"The boundaries cross at look {k + 1}: futility is {bounds[k]:.4g}, and efficacy {upper[k]:.4g}. "
            "Futility must lie below."
        )
    bounds[-1] = upper[-1] if futility is not None else -np.inf
    notes = []
    if efficacy is not None and not callable(efficacy) and (size := crossings(times, upper).sum()) > 1.1 * alpha:
        notes.append(
            f"The efficacy boundaries {listing(upper.round(4).tolist())} give a size of {size:.3g}, though alpha is "
            f"{alpha:g}. They are z statistics, positive where they favor the arm, and not p-values. If that size is "
            "meant, give it as alpha."
        )
    return Boundaries(fractions, upper, bounds, inflation, drift, times, tuple(notes))


def checked_drift(drift: Any, name: str = "drift") -> Any:
    if isinstance(drift, str):
        one_of(f"{name} (or give a number)", drift, ("trend", "null", "predictive"))
        return drift
    return between(name, drift, -math.inf, math.inf)


def chance_of_success(information: np.ndarray, efficacy: np.ndarray, z: float, drift: Any) -> float:
    """Given z at the first of these fractions of the information, and the boundaries at the others."""
    now, later = information[0], information[1:]
    if drift == "predictive":
        # Under a flat prior, later estimates of the drift are a random walk from this one, in the time 1/now - 1/later.
        times, needed, drift = 1 / now - 1 / later, efficacy / np.sqrt(later) - z / math.sqrt(now), 0.0
    else:
        times, needed = later - now, efficacy * np.sqrt(later) - z * math.sqrt(now)
        drift = {"trend": z / math.sqrt(now), "null": 0.0}.get(drift, drift)
    return float(np.clip(crossings(times, needed / np.sqrt(times), drift=drift).sum(), 0, 1))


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


def _efficacy_boundaries(fractions: np.ndarray, information: np.ndarray, alpha: float, efficacy: Any) -> np.ndarray:
    if efficacy is None:
        return np.append(np.full(len(fractions) - 1, np.inf), normal_quantile(1 - alpha))
    if not callable(efficacy):
        given = _listed("efficacy", efficacy, len(fractions), np.inf, "look")
        if np.isinf(given[-1]):
            raise InputError("The last look needs a finite efficacy boundary.")
        return given
    spent = np.append(spent_by(efficacy, fractions, alpha)[:-1], alpha)
    walk, bounds = Walk.start(), list[float]()
    for k, spend in enumerate(np.diff(spent, prepend=0.0)):
        walk = walk.past(information[k - 1], -np.inf, bounds[-1], information[k]) if k else walk
        bounds.append(walk.boundary(information[k], spend, upper=True))
    return np.array(bounds)


def _spent_futility(information: np.ndarray, upper: np.ndarray, spent: np.ndarray, drift: float) -> np.ndarray:
    walk, bounds = Walk.start(drift), list[float]()
    for k, spend in enumerate(np.diff(spent, prepend=0.0)):
        walk = walk.past(information[k - 1], bounds[-1], upper[k - 1], information[k]) if k else walk
        bounds.append(min(walk.boundary(information[k], spend, upper=False), upper[k]))
    return np.array(bounds)


def _listed(name: str, values: Any, count: int, none: float, what: str) -> np.ndarray:
    listed = [none if value is None else value for value in as_list(values)]
    if len(listed) != count or not all(isinstance(value, Real) and not math.isnan(value) for value in listed):
        raise InputError(
            f"{name} must be a spending function, None, or {count} numbers: a z for each {what}. It is {values!r:.80}."
        )
    return np.array(listed, float)
