"""`MonitoringReport`: the looks that real data have had, and inference once an arm has stopped."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base import plotting
from ..base.labels import Label
from ..compute.arrays import float64
from ..compute.normal.basics import normal_tail
from ..compute.roots import host_root
from ..results.display import Displayed
from ..trials.dates import iso
from .look import DECISIONS, Decision, size_of
from .rule import Monitoring


class HeldLook(NamedTuple):
    date: float
    counted: float  # of whatever the rule counts
    participants: float
    events: float
    estimate: float
    std_error: float
    lower: float  # These limits are the repeated ones.
    upper: float
    statistic: float
    efficacy: float
    futility: float
    decision: Decision
    correlation: Any  # of the looks so far, as the boundaries take it
    estimated_correlation: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MonitoringReport(Displayed):
    """What `monitor` found."""

    rule: Monitoring
    looks: dict[Label, list[HeldLook]]
    quantity: Any  # These three are None before the first look.
    null: Any
    better: Any
    calendar: bool
    methods: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """One row per arm and look.

        Returns:
            `arm`, `look`, `date`, the arm's own `participants`, its comparison's `events`, `estimate`, `statistic`, the
            boundaries `efficacy` and `futility`, `decision`, and `lower` and `upper`: limits that hold at all looks at
            once.
        """
        held = [
            x._asdict() | {"arm": arm, "look": k} for arm, looks in self.looks.items() for k, x in enumerate(looks, 1)
        ]
        names = "arm look date participants events estimate statistic efficacy futility decision lower upper"
        frame = pd.DataFrame(held, columns=names.split())
        frame["decision"] = DECISIONS[frame.decision.to_numpy(int)].tolist()
        frame = frame.round({"participants": 0, "events": 0}).astype({"participants": int, "events": int})
        return frame.assign(date=[iso(day) for day in frame.date]) if self.calendar else frame

    @float64
    def final(self) -> pd.DataFrame:
        """Inference for each arm that has stopped, by the stagewise ordering. Futility is non-binding, so it plays no
        part.

        Returns:
            `arm`, `look`, `decision`, `naive`, the median-unbiased `estimate`, `lower` and `upper` at the level 1 - 2
            alpha, and the one-sided `p_value`.
        """
        rows = []
        for arm, looks in self.looks.items():
            if looks and (last := looks[-1]).decision != Decision.CONTINUE:
                rows.append(
                    (arm, len(looks), DECISIONS[last.decision].item(), last.estimate, *self._after_stopping(looks))
                )
        return pd.DataFrame(rows, columns=["arm", "look", "decision", "naive", "estimate", "lower", "upper", "p_value"])

    def conclusions(self) -> list[str]:
        """Where each arm stands, in one plain sentence."""
        outcomes = {
            Decision.CONTINUE: "has crossed no boundary by look {}, and continues",
            Decision.EFFICACY: "crossed the efficacy boundary at look {}",
            Decision.FUTILITY: "crossed the futility boundary, which is not binding, at look {}",
            Decision.NOT_REJECTED: "did not cross the efficacy boundary by its last look",
            Decision.TRIAL_STOPPED: "was stopped after look {} by another arm's success",
        }
        return [
            f"{arm} {outcomes[looks[-1].decision].format(len(looks)) if looks else 'has had no look yet'}."
            for arm, looks in self.looks.items()
        ]

    def plot(self) -> np.ndarray:
        """A panel for each arm: its statistic at each look, between the boundaries."""
        return plotting.draw("monitoring_plots.boundary_plot", self)

    def _after_stopping(self, looks: list[HeldLook]) -> tuple[float, ...]:
        last, scale, sign = looks[-1], self.quantity.scale, 1 if self.better == "lower" else -1
        earlier = np.array([np.inf if np.isnan(look.statistic) else look.efficacy for look in looks[:-1]])
        centres, units = self.quantity.to_scale([look.estimate for look in looks], scale)
        errors, null = np.array([look.std_error for look in looks]) / units, self.quantity.to_scale(self.null, scale)[0]
        shares = last.correlation[-1]
        if self.rule.correlation == "estimated":
            shares = np.where(errors > 0, errors[-1] / errors, shares)
        p_value = stagewise_tail(earlier, last.statistic, last.correlation, 0 * shares)
        drifts = stagewise_drifts(
            earlier, sign * (null - centres[-1]) / errors[-1], last.correlation, shares, self.rule.alpha
        )
        middle, *limits = self.quantity.from_scale(null - sign * drifts * errors[-1], scale).tolist()
        return middle, *sorted(limits), p_value

    def _display(self) -> tuple[str, pd.DataFrame]:
        heading = (
            f"Looks at the {self.quantity.name}, with repeated {100 - 200 * self.rule.alpha:.4g}% limits"
            if self.quantity
            else "No look has been reached"
        )
        return heading, self.to_frame()


def stagewise_tail(earlier: np.ndarray, z: float, correlation: np.ndarray, means: np.ndarray) -> float:
    """The chance of success at an earlier look, or else of a z at least this large now."""
    if math.isnan(z):
        return math.nan
    upper = np.append(earlier, z) - means
    tails = normal_tail(upper)
    return float(np.clip(size_of(upper, correlation), tails.max(), tails.sum()))


def stagewise_drifts(
    earlier: np.ndarray, z: float, correlation: np.ndarray, shares: np.ndarray, alpha: float
) -> np.ndarray:
    """The means of the last z at which that chance is a half, alpha and 1 - alpha.

    Earlier means are these `shares` of it.
    """
    if not math.isfinite(z):
        return np.full(3, np.nan)
    low = min(z, *(earlier / np.maximum(shares[:-1], 1e-3)), 0) - 10 / max(shares.min(), 1e-3)
    return np.array(
        [
            host_root(lambda x, p=p: stagewise_tail(earlier, z, correlation, x * shares) - p, low, z + 10, xtol=1e-8)
            for p in (0.5, alpha, 1 - alpha)
        ]
    )
