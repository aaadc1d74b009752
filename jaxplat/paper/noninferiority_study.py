"""The power of the adaptive noninferiority tests in the ten-vaccine study."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import pandas as pd

import jaxplat as jp

from ..report import canvas
from ..report.exhibits import Exhibits
from . import published

_CANDIDATES = ("V7", "V9")
_TESTS = ("intersection", "oracle", "likelihood_ratio")


def noninferiority(
    replicates: int = 2000, seed: int = 1, *, as_described: bool = False, cuts: Sequence[float] = (6, 18)
) -> Exhibits:
    """Linear tests of V7 and V9 at margins 0 to 0.4, with threshold 0.7 and no covariate adjustment.

    Args:
        replicates: Trials for each design and cut.
        seed: Fixes them.
        as_described: Use the design of the paper's text, not the one behind its figures.
        cuts: The calendar months of the analysis.
    """
    parts = []
    for cut in cuts:
        platform = jp.designs.ten_vaccines(as_described).replace(cut=cut)
        for name, design in (("platform", platform), ("separate", platform.separate_trials())):
            study = jp.simulate(design, _tests, replicates, seed)
            parts += [_power(study, arm).assign(design=name, cut=cut, candidate=arm) for arm in _CANDIDATES]
    table = pd.concat(parts, ignore_index=True)
    first = ["design", "cut", "time", "candidate", "margin"]
    table = table[first + [name for name in table if name not in first]].merge(published.power(), how="left")

    gaps = pd.DataFrame({test: table[test] - table[f"published_{test}"] for test in _TESTS})
    agreement = pd.DataFrame(
        {
            "test": _TESTS,
            "settings": gaps.count().to_numpy(),
            "mean_difference": gaps.mean().to_numpy(),
            "largest_difference": gaps.abs().max().to_numpy(),
            "largest_mcse": [table[f"{test}_mcse"].max() for test in _TESTS],
        }
    )
    last = table[(table.cut == max(cuts)) & (table.time == 6)]
    shown = last[["design", "candidate", "margin", *(name for test in _TESTS for name in (test, f"published_{test}"))]]
    captions = {
        "agreement": f"Our power ({replicates:,} replicates) minus the published ({published.POWER_REPLICATES:,})",
        "last_cut": f"Power at cut {max(cuts):g} and time 6",
    }
    notes = ["The published figures come from the other reading of the design."] * as_described
    if failed := int(table.failed.max()):
        notes.append(f"Up to {failed:,} of {replicates:,} tests in a setting failed, and count as not rejecting.")
    figures = {f"power_{arm}": functools.partial(_figure, table[table.candidate == arm]) for arm in _CANDIDATES}
    return Exhibits({"agreement": agreement, "last_cut": shown, "power": table}, captions, figures, tuple(notes))


def _tests(trial: jp.Trial) -> dict[str, jp.NoninferiorityTest]:
    rr = jp.relative_risk(trial, [3, 6], adjust=False)
    return {
        f"{arm} {method}": jp.noninferiority(rr, arm, published.MARGINS, 0.7, method=method, scale="linear")
        for arm in _CANDIDATES
        for method in ("intersection", "likelihood-ratio")
    }


def _power(study: jp.Study, arm: str) -> pd.DataFrame:
    simple, ratio = study.summary(f"{arm} intersection"), study.summary(f"{arm} likelihood-ratio")
    table = simple[["time", "margin"]].copy()
    sources = ((simple, "rejection_rate"), (simple, "oracle_rate"), (ratio, "rejection_rate"))
    for test, (summary, rate) in zip(_TESTS, sources, strict=True):
        table[test], table[f"{test}_mcse"] = summary[rate], summary[f"{rate}_mcse"]
    return table.assign(failed=simple.failed.clip(lower=ratio.failed))


def _figure(table: pd.DataFrame) -> Any:
    settings = table.groupby(["cut", "time", "design"])
    axes = canvas.panels(len(settings), 2.2, columns=2)
    for ax, ((cut, time, design), rows) in zip(axes, settings, strict=True):
        keys: dict[str, Any] = {}
        for test, style in zip(_TESTS, canvas.styles(), strict=False):
            (line,) = ax.plot(rows.margin, rows[test], color=style["color"], linestyle=style["linestyle"])
            marks = ax.scatter(
                rows.margin, rows[f"published_{test}"], 22, "none", style["marker"], edgecolors=style["color"]
            )
            keys |= {test.replace("_", " "): line, f"{test.replace('_', ' ')}, published": marks}
        title = f"{rows.candidate.iloc[0]}, {design}, cut {cut:g}, time {time:g}"
        canvas.label_axes(ax, title, "Margin" * ax.get_subplotspec().is_last_row(), "Power" * (design == "platform"))
    axes[0].figure.legend(keys.values(), keys, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return axes
