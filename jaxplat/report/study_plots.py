"""Plots of operating characteristics: power and coverage."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..base.errors import InputError
from ..estimates.estimate import Estimate
from . import canvas
from .canvas import INK, MUTED

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..simulation.study import Study


def study_plot(study: Study, name: str | None = None, ax: Axes | None = None, **options: Any) -> Axes:
    """Power for a test, or coverage for an Estimate. Bars are two Monte Carlo standard errors."""
    result, summary = study[name], study.summary(name, **options)
    if isinstance(result, np.ndarray):
        raise InputError("Only an Estimate (coverage) or a test (power) has a plot, not an array.")
    labels = summary[list(result.rows.names)]
    if isinstance(result, Estimate):
        frame = labels.assign(coverage=summary.coverage, mcse=summary.coverage_mcse)
        return _rates(frame, "coverage", options.get("level", 0.95), ax)
    return power_plot(labels.assign(power=summary.rejection_rate, mcse=summary.rejection_rate_mcse), ax)


def power_plot(frame: pd.DataFrame, ax: Axes | None = None, along: str = "margin") -> Axes:
    """`power` against the column `along`, with a line for each value of the other labels, and any `mcse`."""
    if along not in frame:
        return _rates(frame, "power", None, ax)
    others = [name for name in frame if name not in (along, "power", "mcse")]
    ax = canvas.new_axes(ax, 7 if others else 5.5, 3.8)
    keys = []
    for (labels, rows), style in zip(_groups(frame, others), canvas.styles(), strict=False):
        error = 2 * rows.mcse if "mcse" in rows else None
        line = ax.errorbar(
            rows[along], rows.power, error, markersize=4, capsize=2, markevery=1 + len(rows) // 12, **style
        )
        keys.append((line, canvas.describe(others, labels)))
    ax.set_ylim(-0.02, 1.02)
    ax.grid(axis="y", color=canvas.FAINT)
    canvas.label_axes(ax, x=along.capitalize(), y="Power")
    if others:
        canvas.legend(ax, keys, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(keys) // 18)
    return ax


def _groups(frame: pd.DataFrame, names: Sequence[str]) -> Any:
    return frame.groupby(list(names), sort=False) if names else [((), frame)]


def _rates(frame: pd.DataFrame, figure: str, nominal: float | None, ax: Axes | None) -> Axes:
    own = [name for name in ("arm", "versus", "term") if name in frame]
    shared = [name for name in frame if name not in (*own, figure, "mcse")]
    rows = frame.to_dict("records")
    labels, places, headings = canvas.grouped_rows(
        [canvas.describe(shared, (row[name] for name in shared)) for row in rows],
        [(" vs " if "versus" in own else ", ").join(str(row[name]) for name in own) or "estimate" for row in rows],
    )
    ax = canvas.row_axes(ax, labels, 5, pitch=0.22)
    canvas.embolden(ax, headings)
    error = 2 * frame.mcse if "mcse" in frame else None
    ax.errorbar(frame[figure], places, xerr=error, fmt="s", color=INK, markersize=4, linewidth=1.2)
    if nominal is not None:
        ax.axvline(nominal, color=MUTED, linestyle="--", linewidth=0.8, zorder=0)
    bars = "" if error is None else " (bars: two Monte Carlo standard errors)"
    canvas.label_axes(ax, x=figure.capitalize() + bars)
    return ax
