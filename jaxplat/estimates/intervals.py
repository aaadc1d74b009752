"""Confidence limits and p-values of an `Estimate`, on the host."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import InputError, one_of, warn
from . import few_events
from .flags import Flag, has

if TYPE_CHECKING:
    from .estimate import Estimate

INTERVALS = ("wald", "mover")
NEEDS_COUNTS = (
    'interval="mover" needs event counts, so it serves relative risks from relative_risk, their efficacy, and '
    "their difference, ratio and log-ratio."
)


class Intervals:
    """One way of making intervals: Wald on a scale, with MOVER where asked for or where an arm has no events."""

    def __init__(self, estimate: Estimate, scale: str | None, interval: str | None) -> None:
        one_of("scale", scale, (None, "linear", "log"))
        one_of("interval", interval, (None, *INTERVALS))
        self.estimate = estimate
        self.log = (scale or estimate.scale) == "log"
        # Efficacy is 1 - RR, so its log scale is that of the relative risk.
        self.mirrored = self.log and estimate.kind == "efficacy"
        if self.log and not self.mirrored and estimate.null is not None and estimate.null <= 0:
            raise InputError(
                f"The {estimate.name} has no log scale: no interval there could reach {estimate.null:g}, its value "
                'for no effect. Leave scale out, or use "linear".'
            )
        self.counts = None if estimate.counts is None else np.asarray(estimate.counts)
        if interval == "mover" and self.counts is None:
            raise InputError(NEEDS_COUNTS)

        value, std_error, flags = (np.asarray(x) for x in (estimate.value, estimate.std_error, estimate.flags))
        self.mover = np.zeros(value.shape, bool)
        if self.counts is not None:
            no_wald = (few_events.fewest_events(self.counts) == 0) | (std_error == 0)
            self.mover = np.isfinite(value) & (no_wald | (interval == "mover"))
        # A Wald interval would leave out all the uncertainty of an arm with no events.
        collapsed = (std_error == 0) | (has(flags, Flag.ZERO_STD_ERROR) & has(flags, Flag.NO_ARM_EVENTS))
        size = 1 - value if self.mirrored else value
        if self.log and ((size <= 0) & ~collapsed & ~self.mover).any():
            warn('An estimate is not positive, so it has no interval on the log scale. Use scale="linear".')
        self.centre = np.where(collapsed | (self.log & (size <= 0)), np.nan, self._forward(value))
        self.spread = std_error / size if self.log else std_error

    def _forward(self, value: np.ndarray | float) -> np.ndarray:
        if self.mirrored:
            return -np.log1p(-value)
        return np.log(value) if self.log else np.asarray(value)

    def _back(self, value: np.ndarray) -> np.ndarray:
        if self.mirrored:
            return -np.expm1(-value)
        return np.exp(value) if self.log else value

    def limits(self, z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._back(self.centre - z * self.spread), self._back(self.centre + z * self.spread)
        if self.counts is not None and self.mover.any():
            z = np.broadcast_to(z, lower.shape)[self.mover]
            lower[self.mover], upper[self.mover] = few_events.limits(self.estimate.kind, self.counts[self.mover], z)
        return lower, upper

    def distance(self, null: float) -> np.ndarray:
        """The |z| at which each interval first reaches `null`."""
        z = (self.centre - self._forward(null)) / self.spread
        if self.counts is not None and self.mover.any():
            needed = self.mover[self.mover]
            z[self.mover] = few_events.z_against(self.estimate.kind, self.counts[self.mover], null, needed)
        return np.abs(z)
