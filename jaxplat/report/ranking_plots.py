"""Plots of ranks, and of the winner."""

from __future__ import annotations

import numpy as np

from ..base.labels import Rows
from ..base.plotting import Axes
from ..inference.ranks import Ranks
from ..inference.winner import Winner
from . import canvas
from .canvas import FAINT, INK
from .estimate_plots import intervals


def rank_plot(result: Ranks, ax: Axes | None = None) -> Axes:
    """Each arm's rank and its limits, best first within each time and level."""
    frame = result.to_frame()
    order = np.lexsort((frame["rank"], np.arange(len(frame)) // result.arms))
    frame = frame.iloc[order]
    ax, places = canvas.grouped_axes(ax, *canvas.groups_and_names(result.rows.take(order), "rank"), 5.5)
    ax.hlines(places, frame.lower - 0.3, frame.upper + 0.3, color=FAINT, linewidth=9)
    ax.plot(frame["rank"], places, "s", color=INK, markersize=5)
    ax.set_xlim(0.5, result.arms + 0.5)
    ax.set_xticks(range(1, result.arms + 1, 1 + result.arms // 20))
    for place, chance in zip(places, frame.probability_best, strict=True):
        canvas.row_text(ax, 1.02, place, "no estimate" if np.isnan(chance) else f"P(best) {chance:.2f}")
    canvas.label_axes(ax, x=f"Rank (1 is best; {100 * result.level:g}% limits for all arms at once)")
    return ax


def winner_plot(result: Winner, ax: Axes | None = None) -> Axes:
    rows = Rows(
        ("arm", *result.rows.names), tuple((arm, *row) for arm, row in zip(result.arm, result.rows.labels, strict=True))
    )
    title = f"the winner's {result.name} (corrected {100 * result.level:g}% interval)"
    return intervals(rows, result.to_frame(), title, result.null, result.scale == "log", ax)
