"""The plot of a monitored trial."""

from __future__ import annotations

import numpy as np

from ..monitoring.look import DECISIONS, Decision
from ..monitoring.report import MonitoringReport
from . import canvas
from .canvas import FAINT, INK, MUTED


def boundary_plot(report: MonitoringReport) -> np.ndarray:
    """Looks that are still to come are drawn at their planned counts and boundaries."""
    rule, planned = report.rule, report.rule.boundaries
    axes, by_date = canvas.panels(len(report.looks), 3.0), rule.dates is not None
    for ax, (arm, looks) in zip(axes, report.looks.items(), strict=True):
        to_come = slice(
            len(looks) if not looks or looks[-1].decision != Decision.NOT_REJECTED else len(rule.targets), None
        )
        x = np.append([look.counted for look in looks], rule.targets[to_come])
        x = np.arange(1, len(x) + 1) if by_date else x
        keys = []
        for name, marker, dash in (("efficacy", "^", "-"), ("futility", "v", "--")):
            bounds = np.append([getattr(look, name) for look in looks], getattr(planned, name)[to_come])
            if np.isfinite(bounds).any():
                finite = np.where(np.isfinite(bounds), bounds, np.nan)
                line = ax.plot(x, finite, marker + dash, color=MUTED, markerfacecolor="white")
                keys.append((line[0], f"{name} boundary"))
        keys.append((ax.plot(x[: len(looks)], [look.statistic for look in looks], "s-", color=INK)[0], "statistic"))
        ax.axhline(0, color=FAINT, linewidth=0.8, zorder=0)
        ax.set_xticks(x)
        state = DECISIONS[looks[-1].decision] if looks else "no look yet"
        label = "Look" if by_date else rule.counted.replace("_", " ").capitalize()
        vertical = "z (positive favors the arm)" * ax.get_subplotspec().is_first_col()
        canvas.label_axes(ax, f"{canvas.text_of(arm)}: {state}", label, vertical)
    axes[0].figure.legend(*zip(*keys, strict=True), loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return axes
