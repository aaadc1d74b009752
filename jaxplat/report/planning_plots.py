"""Plots of a design's sensitivity, and of a comparison of contrasts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..base.plotting import Axes
from ..compute.arrays import float64
from . import canvas
from .canvas import FAINT, INK, MUTED

if TYPE_CHECKING:
    from ..studies.laboratory.comparison import ContrastComparison

_CHANGE = 0.1
_MOST_IN_LEGEND = 12


def tornado(frame: pd.DataFrame, figure: str, present: float, most: int, ax: Axes | None) -> Axes:
    frame = frame.assign(effect=_CHANGE * frame.value.abs() * frame.derivative).dropna()
    frame = frame.iloc[np.argsort(-frame.effect.abs().to_numpy(), kind="stable")[:most]]
    ax = canvas.row_axes(
        ax, [f"{key} = {value:g}" for key, value in zip(frame.key, frame.value, strict=True)], 5.5, 1.6
    )
    keys = []
    for sign, colour, way in ((1, INK, "higher"), (-1, FAINT, "lower")):
        bars = ax.barh(range(len(frame)), sign * frame.effect, 0.7, present, color=colour, edgecolor=INK, linewidth=0.5)
        keys.append((bars, f"{_CHANGE:.0%} {way}"))
    ax.axvline(present, color=MUTED, linewidth=0.8)
    ax.use_sticky_edges = False
    canvas.label_axes(ax, x=f"{'Power' if figure == 'power' else 'Standard error'}, by the derivative")
    canvas.legend(ax, keys, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


@float64
def contrast_comparison(lab: ContrastComparison) -> np.ndarray:
    from matplotlib import pyplot

    frame = lab.to_frame()
    height = max(4.4, 1.6 + 0.25 * len(frame))
    plane, bars = pyplot.subplots(1, 2, figsize=(11.5, height), layout="constrained")[1]
    _boundaries(canvas.new_axes(plane, 0, 0), lab, dict(zip(frame.contrast, frame.margin, strict=True)))
    shared = list(frame.columns[1 : frame.columns.get_loc("margin")])
    frame = frame.sort_values(shared, kind="stable") if shared else frame
    groups = [canvas.describe(shared, row) for row in frame[shared].to_numpy()]
    _, places = canvas.grouped_axes(bars, groups, list(frame.contrast), 0)
    bars.hlines(places, frame.power_separate, frame.power, color=FAINT, linewidth=3)
    series = {
        "power": ("s", INK, "shared control"),
        "power_separate": ("o", "white", "separate trials"),
        "simulated_power": ("x", INK, "simulated"),
    }
    keys = [
        (bars.plot(frame[column], places, marker, color=INK, markerfacecolor=fill, markersize=6)[0], label)
        for column, (marker, fill, label) in series.items()
        if column in frame
    ]
    bars.set_xlim(-0.02, 1.02)
    bars.grid(axis="x", color=FAINT)
    canvas.label_axes(bars, x="Power")
    canvas.legend(bars, keys, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return np.array([plane, bars], object)


def _boundaries(ax: Axes, lab: ContrastComparison, margins: dict[str, float]) -> None:
    from matplotlib.lines import Line2D

    values = np.append(lab.points.to_numpy(), lab.tolerance)
    low, high = min(np.nanmin(values), 0.0), np.nanmax(values)
    steps = np.linspace(low, high + 0.15 * (high - low), 161)[1:]
    rival, candidate = np.meshgrid(steps, steps)
    keys = []
    for (name, theta), style in zip(lab.contrasts.items(), canvas.styles(), strict=False):
        excess = theta(*(candidate, rival)[:: 1 if lab.better == "lower" else -1]) - margins[name]
        if (excess > 0).any() and (excess < 0).any():
            line = {"colors": style["color"], "linestyles": style["linestyle"], "linewidths": 1.3}
            ax.contour(rival, candidate, np.ma.masked_invalid(excess), [0], **line)
        keys.append((Line2D([], [], color=style["color"], linestyle=style["linestyle"]), canvas.text_of(name)))
    keys = keys if len(keys) <= _MOST_IN_LEGEND else []
    ax.plot(steps, steps, color=FAINT, linewidth=0.8, zorder=0)
    keys.append((ax.plot(*lab.tolerance[::-1], "o", color=INK, markerfacecolor="white")[0], "tolerance"))
    keys.append((ax.plot(lab.points.rival, lab.points.candidate, "+", color=INK)[0], "the design's true values"))
    side = "above" if lab.better == "lower" else "below"
    canvas.label_axes(ax, f"Each null hypothesis lies {side} its line", "A rival", canvas.text_of(lab.candidate))
    canvas.legend(ax, keys, loc="upper left" if lab.better == "lower" else "lower right")


def search_path(path: pd.DataFrame) -> np.ndarray:
    """A panel for the objective, and one for the constraints, which hold at zero or more."""
    from matplotlib import pyplot

    panels = 1 + (len(path.columns) > 1)
    axes = pyplot.subplots(panels, figsize=(6.5, 2.6 * panels), layout="constrained", sharex=True, squeeze=False)[
        1
    ].ravel()
    steps = np.arange(1, len(path) + 1)
    canvas.new_axes(axes[0], 0, 0).plot(steps, path.iloc[:, 0], color=INK)
    canvas.label_axes(axes[0], y="Objective")
    for ax in axes[1:]:
        canvas.new_axes(ax, 0, 0).axhline(0, color=FAINT, linewidth=0.8)
        keys = [
            (ax.plot(steps, column, color=style["color"], ls=style["linestyle"])[0], canvas.text_of(name))
            for (name, column), style in zip(path.iloc[:, 1:].items(), canvas.styles(), strict=False)
        ]
        canvas.label_axes(ax, y="Constraint (holds from 0 up)")
        canvas.legend(ax, keys[:_MOST_IN_LEGEND])
    axes[-1].set_xlabel("Step")
    return axes
