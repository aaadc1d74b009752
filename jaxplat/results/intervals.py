"""Confidence limits and p-values of an `Estimate`, on the host. A batch's limits can be traced too."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import numpy as np

from ..base.errors import InputError, one_of, warn
from ..compute.arrays import namespace, to_host
from .contrast.profile import HOLDS_A_POLE, NEEDS_A_CONTRAST, OF_THE_INTERVAL, Profile
from .flags import Flag, Note, has, note_where

if TYPE_CHECKING:
    from .estimate import Estimate

INTERVALS = ("wald", "mover", "profile")
NEEDS_COUNTS = (
    'interval="mover" needs event counts, so it serves relative risks from relative_risk, their efficacy, and '
    "their difference, ratio and log-ratio."
)


class Intervals:
    """One way of making intervals: profile, or Wald on a scale with MOVER where asked for or an arm has no events."""

    def __init__(self, estimate: Estimate, scale: str | None = None, interval: str | None = None) -> None:
        one_of("interval", interval, (None, *INTERVALS))
        self.quantity, self.rows, self.scale = estimate.quantity, estimate.rows, estimate.quantity.checked_scale(scale)
        if interval == "mover" and estimate.counts is None:
            raise InputError(NEEDS_COUNTS)

        if interval == "profile" and estimate.profile is None:
            raise InputError(NEEDS_A_CONTRAST)
        self.profile = estimate.profile if estimate.is_profiled(scale, interval) else None
        self.value, std_error, flags = to_host((estimate.value, estimate.std_error, estimate.flags))
        xp, self.counts = namespace(self.value), jax.tree.map(to_host, estimate.counts)
        self.mover = np.zeros(self.value.shape, bool)
        if self.counts is not None:
            is_few = (self.counts.fewest == 0) | (std_error == 0) | (interval == "mover")
            self.mover = xp.isfinite(self.value) & is_few
        # A Wald interval would leave out all the uncertainty of an arm with no events.
        collapsed = (std_error == 0) | (has(flags, Flag.ZERO_STD_ERROR) & has(flags, Flag.NO_ARM_EVENTS))
        centre, unit = self.quantity.to_scale(self.value, self.scale)
        self.off_the_scale = xp is np and bool(((unit <= 0) & ~collapsed & ~self.mover).any())
        self.centre, self.spread = xp.where(collapsed, np.nan, centre), std_error / unit

    def warn_if_off_the_scale(self) -> None:
        if self.off_the_scale and self.profile is None:
            problem = "not positive" if self.scale == "log" else "not between 0 and 1"
            warn(f'An estimate is {problem}, so it has no interval on the {self.scale} scale. Use scale="linear".')

    def limits(self, z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, list[Note]]:
        """The limits at `z` standard normal units, and notes on any that are infinite or had to be cut."""
        xp = namespace(self.value)
        lower, upper = (self.quantity.from_scale(self.centre + sign * z * self.spread, self.scale) for sign in (-1, 1))
        if self.profile is not None:
            lower, upper = map(xp.asarray, self.profile.limits(z))
        elif self.counts is not None and (xp is not np or self.mover.any()):
            with np.errstate(all="ignore"):
                few_lower, few_upper = self.counts.limits(z)
            lower, upper = xp.where(self.mover, few_lower, lower), xp.where(self.mover, few_upper, upper)
        lowest, highest = self.quantity.limits(self.rows)
        cut = ((lower < lowest) | (upper > highest)) & (lowest <= self.value) & (self.value <= highest)
        kept_lower, kept_upper = (xp.where(cut, xp.clip(limit, lowest, highest), limit) for limit in (lower, upper))
        if xp is not np:
            return kept_lower, kept_upper, []
        outside = (self.value < lowest - 1e-9) | (self.value > highest + 1e-9)
        text = f"The estimate is outside what the {self.quantity.name} can be, so its limits are not cut to that range"
        notes = self._note_on_cut(cut) + note_where(outside, text, self.rows, OF_THE_INTERVAL)
        if isinstance(self.profile, Profile) and not self.profile.shape.ranks_arms:
            notes += note_where(np.isinf(lower) | np.isinf(upper), HOLDS_A_POLE, self.rows, OF_THE_INTERVAL)
        return kept_lower, kept_upper, notes

    def distance(self, null: float) -> np.ndarray:
        """The |z| at which each interval first reaches `null`."""
        if self.profile is not None:
            return np.asarray(self.profile.distance(null))
        z = (self.centre - self.quantity.to_scale(null, self.scale)[0]) / self.spread
        if self.mover.any():
            z[self.mover] = jax.tree.map(lambda x: x[self.mover], self.counts).z_against(null, self.mover[self.mover])
        return np.abs(z)

    def _note_on_cut(self, cut: np.ndarray) -> list[Note]:
        quantity = self.quantity
        better = "logit" if (quantity.lowest, quantity.highest) == (0, 1) else "log" if quantity.is_ratio else ""
        advice = f'. scale="{better}" keeps it inside' if better and better != self.scale else ""
        text = (
            f"A confidence limit fell outside what the {quantity.name} can be, and is cut to that range; the data are "
            f"too thin for this interval to be trusted{advice}"
        )
        return note_where(cut, text, self.rows, OF_THE_INTERVAL)
