"""An estimate on the scale of its own intervals, where it is closest to normal."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..base import limits
from ..base.errors import InputError, between
from ..base.labels import Label, Rows
from ..compute.arrays import Array, Bool, Float, namespace
from .few_events import RatioCounts
from .quantity import chosen_direction

if TYPE_CHECKING:
    from .estimate import Estimate


class Scaled(NamedTuple):
    value: Float[Array, " row"]
    covariance: Float[Array, "row row"]
    usable: Bool[Array, " row"]
    back: Callable[[Array], Array]  # to the estimate's own values

    def tidied(self) -> Scaled:
        """With the rows that are not usable as independent standard normals, which keeps their NaN from the rest."""
        xp, usable = namespace(self.value, self.covariance), self.usable
        covariance = xp.where(usable[:, None] & usable, self.covariance, np.eye(len(usable)))
        return self._replace(value=xp.where(usable, self.value, 0.0), covariance=covariance)


def on_own_scale(estimate: Estimate) -> Scaled:
    """A relative risk with no events gets half an event on each side, so that it still counts."""
    xp, quantity, value = namespace(estimate.value, estimate.covariance), estimate.quantity, estimate.value
    added: Any = xp.zeros(value.shape)
    if isinstance(counts := estimate.counts, RatioCounts):
        none, ratio = counts.events == 0, counts.factor * 0.5 / (counts.control_events + 0.5)
        value = xp.where(none, 1 - ratio if quantity.mirrored else ratio, value)
        added = xp.where(none, 2 + 1 / (counts.control_events + 0.5), 0.0)
    scaled, unit = quantity.to_scale(value, quantity.scale)
    # Positive values that came with no scale count as relative risks.
    presumed = quantity.is_ratio and quantity.scale == "linear" and ~(value <= 0).any()
    if presumed is not False:
        scaled, unit = xp.where(presumed, xp.log(value), scaled), xp.where(presumed, value, unit)
    covariance = estimate.covariance / xp.outer(unit, unit) + xp.diag(added)

    def back(x: Array) -> Array:
        return namespace(x, presumed).where(presumed, namespace(x).exp(x), quantity.from_scale(x, quantity.scale))

    return Scaled(scaled, covariance, xp.isfinite(scaled) & (xp.diagonal(covariance) > 0), back)


def arms_by_group(estimate: Any) -> tuple[Rows, list[Label], np.ndarray]:
    """The times and levels, the arms, and the estimate's row for each of those by each arm."""
    require_estimate(estimate)
    refuse_a_score(estimate)
    groups, members = estimate.rows.by_arm()
    arms = estimate.rows.levels("arm")
    if any(len(rows) != len(arms) for rows in members):
        raise InputError("Not every arm has an estimate at every level. Choose one level, or some arms, with .sel().")
    return groups, arms, np.array([[rows[arm] for arm in arms] for rows in members])


def rivalry(
    estimate: Any, level: float, better: str, most: int = limits.RANKED_ARMS
) -> tuple[Rows, list[Label], np.ndarray, str]:
    """`arms_by_group` and the direction, with the checks that every way of ordering arms shares."""
    between("level", level, 0.5, 1)
    groups, arms, table = arms_by_group(estimate)
    if len(arms) < 2:
        raise InputError("Choosing the best takes at least two arms.")
    limits.check(len(arms), most, "arms to rank", "Choose some with .sel().")
    return groups, arms, table, chosen_direction(estimate.quantity, better)


def require_estimate(estimate: Any, *, may_be_combined: bool = False) -> None:
    if getattr(estimate, "stored_as", None) not in ("estimate", "combined"):
        raise InputError(f"Expected an Estimate, such as relative_risk returns, not {type(estimate).__name__}.")
    if estimate.stored_as == "combined" and not may_be_combined:
        raise InputError("This is not supported for combined estimates. Take one of them with .sel(result=...).")
    estimate.require_single()


def refuse_a_score(estimate: Estimate) -> None:
    if estimate.quantity.is_statistic:
        raise InputError(f"The {estimate.name} grows with an arm's size, so it cannot compare arms. Use an estimate.")


def refuse_efficacy(estimate: Estimate) -> None:
    if estimate.quantity.mirrored:
        raise InputError("Give the relative risks, not their efficacy: margins and thresholds are relative risks.")


def rows_in_groups(estimate: Estimate, table: np.ndarray) -> np.ndarray:
    """For each line of a table from `rivalry`, which of the estimate's rows it holds."""
    return (table[:, :, None] == np.arange(len(estimate.rows))).any(axis=1)


def rivals_of_each(arms: int) -> np.ndarray:
    """For each arm, the places of all the others."""
    return np.array([np.delete(np.arange(arms), arm) for arm in range(arms)])
