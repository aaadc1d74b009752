"""The ten-vaccine study: coverage, and interval widths in the platform against separate trials."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxplat as jp

from ..report import canvas
from ..report.exhibits import Exhibits
from . import published

_SCALES = ("linear", "log")
_PERCENTILES = (0, 25, 50, 75, 100)
_EVENTS = 150


def efficiency(
    replicates: int = 1000, seed: int = 1, *, as_described: bool = False, cuts: Sequence[float] = (6, 9, 12, 18)
) -> Exhibits:
    """Ratios of V7 to each other vaccine at times 3 and 6, overall and by stratum.

    Args:
        replicates: Trials for each design and cut.
        seed: Fixes them.
        as_described: Use the design of the paper's text, not the one behind its figures.
        cuts: The calendar months of the analysis.
    """
    base = jp.designs.ten_vaccines(as_described)
    parts, means = [], []
    for cut in cuts:
        design = base.replace(cut=cut)
        shared, apart = (jp.simulate(each, _ratios, replicates, seed) for each in (design, design.separate_trials()))
        parts += [
            _scenarios(shared, apart, name, scale).assign(cut=cut)
            for name in ("marginal", "by stratum")
            for scale in _SCALES
        ]
        means += [{"cut": cut, "time": time, **_mean_ratios(shared, apart, time)} for time in (3, 6)]
    details = pd.concat(parts, ignore_index=True)
    first = ["scale", "cut", "time", "stratum", "versus"]
    details = details[first + [name for name in details if name not in (*first, "arm")]]
    printed = published.width_ratios().assign(scale="linear", stratum="all")
    details = details.merge(printed, how="left")
    by_setting = printed.groupby(["cut", "time"], as_index=False).published.mean()
    tables = {
        "width_ratios": pd.DataFrame(means).merge(by_setting, how="left"),
        "coverage": _coverage_percentiles(details[details.stratum == "all"]),
        "months_to_150_events": _months_to_events(base, replicates, seed),
        "scenarios": details,
    }
    sizes = f"platform ({base.participants:,}) over separate trials ({base.separate_trials().participants:,})"
    captions = {
        "width_ratios": f"Mean ratio of interval widths, {sizes}; {base.name}, {replicates:,} replicates",
        "coverage": f"Percentiles of coverage (%) over the {18 * len(cuts)} marginal scenarios",
        "months_to_150_events": "Median calendar months until an arm and its concurrent controls have 150 events",
    }
    notes = []
    if failed := int(details[["failed", "separate_failed"]].max(axis=None)):
        notes.append(
            f"Up to {failed:,} of {replicates:,} replicates had no interval in a scenario; see the scenarios table."
        )
    if min(cuts) <= 6:
        notes.append(
            "At cut 6 nobody is followed to time 6, so those curves are carried forward from their last events."
        )
    if as_described:
        notes.append("The published figures come from the other reading of the design.")
    figures = {"width_ratios": lambda: _width_figure(details), "coverage": lambda: _coverage_figure(details)}
    return Exhibits(tables, captions, figures, tuple(notes))


def _ratios(trial: jp.Trial) -> dict[str, jp.Estimate]:
    return {
        "marginal": jp.relative_risk(trial, [3, 6]).contrast("ratio", "V7"),
        "by stratum": jp.relative_risk(trial, [3, 6], by="stratum").contrast("ratio", "V7"),
    }


def _scenarios(platform: jp.Study, separate: jp.Study, name: str, scale: str) -> pd.DataFrame:
    table = platform.compare(separate, name, scale=scale).filter(
        ["arm", "versus", "time", "stratum", "width_ratio", "width_ratio_mcse"]
    )
    for prefix, study in (("", platform), ("separate_", separate)):
        table = table.join(
            study.summary(name, scale=scale)[["coverage", "coverage_mcse", "failed", "flagged"]].add_prefix(prefix)
        )
    return table.assign(scale=scale, stratum=table.get("stratum", "all"))


def _mean_ratios(platform: jp.Study, separate: jp.Study, time: float) -> dict[str, float]:
    """The nine ratios share V7 and the controls, so the error of their mean is worked out replicate by replicate."""
    figures: dict[str, float] = {}
    for scale in _SCALES:
        ours, theirs = (
            study.replicates("marginal", scale=scale)
            .assign(width=lambda frame: frame.upper - frame.lower)[lambda frame: frame.time == time]
            .pivot(index="replicate", columns="versus", values="width")
            for study in (platform, separate)
        )
        ratios = ours.mean() / theirs.mean()
        errors = ((ours / ours.mean() - theirs / theirs.mean()) * ratios).mean(axis=1)
        figures |= {scale: ratios.mean(), f"{scale}_mcse": errors.sem()}
    return figures


def _coverage_percentiles(marginal: pd.DataFrame) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    for design, column in (("platform", "coverage"), ("separate", "separate_coverage")):
        rows.append((design, "published", *published.COVERAGE_PERCENTILES[design], np.nan))
        for scale, scenarios in marginal.groupby("scale"):
            error = 100 * scenarios[f"{column}_mcse"].median()
            rows.append((design, scale, *np.percentile(100 * scenarios[column], _PERCENTILES), error))
    return pd.DataFrame(rows, columns=["design", "intervals", *(f"p{p}" for p in _PERCENTILES), "scenario_mcse"])


def _months_to_events(design: jp.Design, replicates: int, seed: int) -> pd.DataFrame:
    def months(trial: jp.Trial) -> jax.Array:
        P = trial.measure()
        members = jnp.stack(
            [
                P["arm"].isin([arm, trial.control]) & jnp.isin(P["window"], np.array(windows))
                for arm, windows in trial.open.items()
            ]
        )
        # Only the events are sorted, which is far quicker. These designs expect them in a tenth of the rows.
        dates = jnp.where(P["event"] == 1, P["entry"] + P["time"], jnp.inf)
        (events,) = jnp.nonzero(dates < jnp.inf, size=len(dates) // 4, fill_value=jnp.argmax(dates))
        events = events[jnp.argsort(dates[events])]
        reached = jnp.cumsum(members[:, events], axis=1) >= _EVENTS
        return jnp.where(reached[:, -1], dates[events][reached.argmax(axis=1)], jnp.inf)

    dates = jp.simulate(design, months, replicates, seed)["result"]
    # The quantiles one binomial standard error to each side of the median give its own error.
    half = min(0.5 / replicates**0.5, 0.5)
    low, median, high = np.quantile(dates, [0.5 - half, 0.5, 0.5 + half], axis=0)
    table = pd.DataFrame({"arm": list(design.arms), "months": median, "months_mcse": (high - low) / 2})
    return table.assign(published=table.arm.map(published.MONTHS_TO_150_EVENTS))


def _width_figure(details: pd.DataFrame) -> Any:
    linear, axes = details[details.scale == "linear"], canvas.panels(2, 3.4)
    for ax, (time, rows) in zip(axes, linear.groupby("time"), strict=True):
        place = pd.factorize(rows.cut)[0]
        overall = (rows.stratum == "all").to_numpy()
        (strata,) = ax.plot(place[~overall] - 0.22, rows.width_ratio[~overall], "_", color=canvas.MUTED)
        (ours,) = ax.plot(place[overall], rows.width_ratio[overall], "s", color=canvas.INK, markersize=3.5)
        (theirs,) = ax.plot(place + 0.22, rows.published, "o", color=canvas.MUTED, fillstyle="none", markersize=4)
        ax.axhline(1, color=canvas.MUTED, linestyle="--", linewidth=0.8)
        ax.set_xticks(range(place.max() + 1), [f"{cut:g}" for cut in rows.cut.unique()])
        ax.set_xlim(-0.6, place.max() + 0.6)
        canvas.label_axes(ax, f"Time {time:g}", "Cut (months)", "Width, platform over separate" * (ax is axes[0]))
    names = ["jaxplat, by stratum", "jaxplat, marginal", "published, marginal"]
    axes[0].figure.legend([strata, ours, theirs], names, loc="outside upper center", ncols=3, frameon=False)
    return axes


def _coverage_figure(details: pd.DataFrame) -> Any:
    marginal, axes = details[details.stratum == "all"], canvas.panels(2, 3.4)
    for ax, (design, column) in zip(axes, (("platform", "coverage"), ("separate", "separate_coverage")), strict=True):
        lines = []
        for (_, rows), dash in zip(marginal.groupby("scale"), ("-", ":"), strict=True):
            lines += ax.plot(np.linspace(0, 100, len(rows)), 100 * np.sort(rows[column]), dash, color=canvas.INK)
        lines += ax.plot(
            _PERCENTILES, published.COVERAGE_PERCENTILES[design], "o", color=canvas.MUTED, fillstyle="none"
        )
        ax.axhline(95, color=canvas.MUTED, linestyle="--", linewidth=0.8)
        canvas.label_axes(ax, design.capitalize(), "Percentile of scenarios", "Coverage (%)" * (ax is axes[0]))
    names = ["jaxplat, linear", "jaxplat, log", "published"]
    axes[0].figure.legend(lines, names, loc="outside upper center", ncols=3, frameon=False)
    return axes
