"""Figures over replicates, each with its Monte Carlo standard error."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..base import plotting
from ..base.labels import Rows
from ..compute.arrays import Array

Figures = dict[str, np.ndarray]


def mean(name: str, values: np.ndarray, used: np.ndarray | bool = True) -> Figures:
    """The mean over the replicates that are `used`."""
    used = np.broadcast_to(used, values.shape)
    count = used.sum(axis=0)
    average = np.where(used, values, 0.0).sum(axis=0) / count
    variance = np.where(used, (values - average) ** 2, 0.0).sum(axis=0) / (count - (values.dtype != bool))
    return {name: average, f"{name}_mcse": np.sqrt(variance / count)}


def standard_deviation(name: str, values: np.ndarray, used: np.ndarray) -> Figures:
    """Its error comes from the fourth moment, since a ratio's tails are not normal."""
    count = used.sum(axis=0)
    squares = (values - mean("", values, used)[""]) ** 2 * count / (count - 1)
    variance, error = mean("", squares, used).values()
    return {name: np.sqrt(variance), f"{name}_mcse": np.where(variance == 0, 0.0, error / (2 * np.sqrt(variance)))}


def troubles(failed: np.ndarray, flags: np.ndarray | None = None) -> Figures:
    """Numbers of replicates, not rates."""
    figures: Figures = {}
    for name, holds in {"failed": failed, **({} if flags is None else {"flagged": flags != 0})}.items():
        figures |= {name: holds.sum(axis=0), f"{name}_mcse": holds.std(axis=0) * np.sqrt(len(holds))}
    return figures


def covers(lower: Array, upper: Array, truth: Array) -> np.ndarray:
    """A limit at the edge of a contrast's domain can equal the truth, but for the error of quadrature."""
    return np.asarray((lower <= truth + 1e-11) & (truth - 1e-11 <= upper))


def plot_coverage(rows: Rows, summary: pd.DataFrame, level: float, ax: Any) -> Any:
    frame = rows.to_frame().assign(coverage=summary.coverage, mcse=summary.coverage_mcse)
    return plotting.draw("study_plots.rates", frame, "coverage", level, ax)


def of_intervals(
    value: np.ndarray, std_error: np.ndarray, limits: tuple[np.ndarray, np.ndarray], truth: np.ndarray, jointly: bool
) -> Figures:
    """Over the replicates that have an interval."""
    lower, upper = limits
    used, covered, known = ~np.isnan(lower) & ~np.isnan(upper), covers(lower, upper, truth), np.isfinite(truth)
    figures = {
        "truth": truth,
        **mean("bias", value - truth, used & ~np.isnan(value)),
        **standard_deviation("empirical_se", value, used & ~np.isnan(value)),
        **mean("mean_se", std_error, used & ~np.isnan(std_error)),
        **mean("coverage", covered, used & known),
    }
    if jointly:
        all_cover = np.broadcast_to((covered | ~used).all(axis=1, keepdims=True), covered.shape)
        figures |= mean("joint_coverage", all_cover, used.any(axis=1, keepdims=True) & known.all())
    return figures | mean("mean_width", upper - lower, used)


def contrast_of_means(name: str, ours: np.ndarray, theirs: np.ndarray, *, ratio: bool) -> Figures:
    """The difference or ratio of two studies' means, leaving out NaN.

    Replicates of one number may share random draws, so they are paired for the error.
    """
    means = [mean("", x, ~np.isnan(x))[""] for x in (ours, theirs)]
    errors = np.zeros((max(len(ours), len(theirs)), ours.shape[1]))
    for sign, x, average in zip((1, -1), (ours, theirs), means, strict=True):
        errors[: len(x)] += sign * np.nan_to_num(x - average) / (~np.isnan(x)).sum(axis=0) / (average if ratio else 1)
    value = means[0] / means[1] if ratio else means[0] - means[1]
    return {name: value, f"{name}_mcse": np.sqrt((errors**2).sum(axis=0)) * (value if ratio else 1)}
