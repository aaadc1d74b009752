"""Plots of a trial's enrollment."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..base import limits
from ..base.errors import InputError
from ..base.plotting import Axes
from ..design.design import Design, expected_sizes
from ..trials.trial import Trial
from . import canvas
from .canvas import AS_TEXT, FAINT, INK, MUTED

_MOST_WINDOWS = 100


def timeline(trial: Trial | Design, ax: Axes | None = None) -> Axes:
    """Arms by windows, with the number enrolled in each. The control is the dark row."""
    from matplotlib.patches import Rectangle

    if not isinstance(trial, Trial | Design):
        raise InputError(f"Expected a Trial or a Design, not {type(trial).__name__}.")
    sizes = expected_sizes(trial) if isinstance(trial, Design) else trial.enrollment()
    windows = [canvas.text_of(window, 14) for window in sizes.columns]
    limits.check(len(windows), _MOST_WINDOWS, "windows to draw")
    longest = max(len(line) for window in windows for line in window.split("\n"))
    upright = longest > 6 and len(windows) > 6
    pitch = 0.55 if upright else max(0.55, 0.085 * longest)
    ax = canvas.row_axes(ax, sizes.index.tolist(), max(4.5, 1.2 + pitch * len(windows)), 1.2 + upright, 0.3)
    for (y, x), size in np.ndenumerate(sizes.to_numpy()):
        if size:
            ax.add_patch(Rectangle((x - 0.49, y - 0.38), 0.98, 0.76, color=FAINT if y else INK, linewidth=0))
            ax.text(x, y, f"{size:,}", ha="center", va="center", fontsize=8, color="black" if y else "white")
    for y, total in enumerate(sizes.sum(axis=1)):
        ax.text(len(windows), y, f"{total:,}", ha="center", va="center", fontsize=8, fontweight="bold")
    ax.set_xticks(range(len(windows) + 1), [*windows, "total"], fontsize=9, rotation=90 * upright, **AS_TEXT)
    ax.set_xlim(-0.55, len(windows) + 0.45)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    canvas.label_axes(ax, "Participants by arm and window", canvas.text_of(sizes.columns.name))
    return ax


def enrollment_plot(trial: Trial, until: float, planned: tuple[np.ndarray, np.ndarray] | None) -> Axes:
    """The number enrolled by each date, in all arms together. `planned` holds the dates and numbers of a plan."""

    def on_the_axis(days: Any) -> np.ndarray:
        return pd.to_datetime(days, unit="D").to_numpy() if trial.protocol.calendar else np.asarray(days)

    days, where = np.unique(np.asarray(trial.entry), return_inverse=True)
    enrolled = np.bincount(where, trial.enrolled).cumsum()
    ax = canvas.new_axes(None, 6.5, 3)
    so_far = on_the_axis(np.array([days[0], *days, until])), [0, *enrolled, enrolled[-1]]
    keys = [(ax.step(*so_far, where="post", color=INK)[0], "enrolled")]
    if planned is not None:
        keys.append((ax.plot(on_the_axis(planned[0]), planned[1], "--", color=MUTED)[0], "planned"))
    ax.set_ylim(bottom=0)
    ax.tick_params(axis="x", labelrotation=30 * trial.protocol.calendar)
    canvas.label_axes(ax, x="Date", y="Participants in all arms")
    canvas.legend(ax, keys, loc="upper left")
    return ax
