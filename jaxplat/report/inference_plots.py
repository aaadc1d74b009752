"""The plot of a noninferiority test."""

from __future__ import annotations

import numpy as np

from ..base.errors import InputError
from ..base.plotting import Axes
from ..inference.noninferiority.result import NoninferiorityTest
from . import canvas
from .canvas import INK, MUTED


def noninferiority(test: NoninferiorityTest, ax: Axes | None = None) -> Axes:
    """Each comparison's estimate and one-sided limit. Noninferiority needs every limit left of the margin.

    The threshold is on another scale, so its row is given in words.
    """
    if not isinstance(test, NoninferiorityTest) or test.statistic.ndim != 1:
        raise InputError("Expected the result of one noninferiority test.")
    groups = list(dict.fromkeys(row[:-1] for row in test.rows.labels))
    has_threshold = test.threshold is not None
    names = ["threshold"] * has_threshold + [f"vs {rival}" for rival in test.rivals]
    headings = [canvas.describe(test.rows.names[:-1], group) for group in groups for _ in names]
    ax, places = canvas.grouped_axes(ax, headings, names * len(groups), 6.2, 2.0)
    y = np.reshape(places, (len(groups), -1))
    rivals = np.s_[:, int(has_threshold) :]
    value, limit = test.marginal_estimate[rivals].ravel(), test.marginal_limit[rivals].ravel()
    margins = test.rows.levels("margin")
    (points,) = ax.plot(value, y[rivals].ravel(), "s", color=INK, markersize=5)
    (ends,) = ax.plot(limit, y[rivals].ravel(), "|", color=INK, markersize=9, markeredgewidth=1.6)
    keys = [(points, "estimate"), (ends, f"one-sided {100 * (1 - test.alpha):g}% limit")]
    for margin, style in zip(margins if test.rivals else [], canvas.styles(), strict=False):
        dash = {"-": "--", "--": "-"}.get(style["linestyle"], style["linestyle"])
        keys.append((ax.axvline(margin, color=MUTED, linestyle=dash, linewidth=1), f"margin {margin:g}"))
    left, right = ax.get_xlim()
    ax.hlines(y[rivals].ravel(), value, np.minimum(limit, right), color=INK, linewidth=1.4)
    ax.set_xlim(left, right)
    for place in y[rivals].ravel()[np.isnan(limit)]:
        canvas.row_text(ax, 0.02, place, "cannot be tested")
    for place, estimate, bound in zip(y[:, 0], test.marginal_estimate[:, 0], test.marginal_limit[:, 0], strict=True):
        if has_threshold:
            side = "below" if test.better == "lower" else "above"
            canvas.row_text(ax, 0.02, place, f"{estimate:.3g}, limit {bound:.3g}; must be {side} {test.threshold:g}")
    order = "candidate to rival" if test.better == "lower" else "rival to candidate"
    canvas.label_axes(
        ax, f"Noninferiority of {canvas.text_of(test.candidate)}", f"{test.contrast.capitalize()}, {order}"
    )
    canvas.legend(ax, keys, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
