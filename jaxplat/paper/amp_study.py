"""The resampling illustration: the standard error of a comparison against the share of controls."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np
import pandas as pd

import jaxplat as jp

from ..report import canvas
from ..report.exhibits import Exhibits
from . import published

DAY = 560
_SHARES = (0.25, 0.3, 0.35, 0.4, 0.45, 0.5)
_ASSIGNMENTS = 24
# The two trials' sizes and yearly losses to follow-up. The hazard gives about 4% infected.
_TRIALS = {"synthetic HVTN 703": (1924, 0.063), "synthetic HVTN 704": (2687, 0.094)}


def amp(replicates: int = 500, seed: int = 1, *, data: str | os.PathLike[str] | None = None) -> Exhibits:
    """The difference of two doses' relative risks at day 560, in platforms carved from each parallel trial.

    Args:
        replicates: Draws for each of the 24 assignments of types to windows.
        seed: Fixes the draws, and the generated trials.
        data: A file with the columns X (days), Delta (event), A (arm, with 0 the control), W (quarter of
            enrollment) and Z (trial). By default, synthetic trials of AMP's size are generated.
    """
    rows = []
    for name, trial in (_generated(seed) if data is None else _read(data)).items():
        sizes = trial.enrollment()
        # At a share of 1/4, three fifths of an arm come from one window.
        arm_size = min(math.floor(0.4 * sizes.iloc[1:].sum(axis=1).min()), math.floor(sizes.min(axis=None) / 0.6))
        for share in _SHARES:
            carved = jp.carve(trial, arm_size, share, replicates, seed)
            errors = carved.analyze(_difference).std_error.reshape(_ASSIGNMENTS, -1)
            usable = np.ma.masked_where(~(errors > 0), errors)
            mcse = np.sqrt((usable.var(axis=1, ddof=1) / usable.count(axis=1)).mean() / _ASSIGNMENTS)
            real = published.AMP_STD_ERRORS.get(str(name).removeprefix("synthetic "), {}).get(share, np.nan)
            figures = (float(np.ma.filled(x, np.nan)) for x in (usable.mean(), mcse))
            rows.append((name, arm_size, carved.controls, carved.share, *figures, errors.size - usable.count(), real))
    columns = ["trial", "arm_size", "controls", "share", "std_error", "std_error_mcse", "failed", "published_real_data"]
    table = pd.DataFrame(rows, columns=columns)
    source = "synthetic trials of AMP's size" if data is None else os.path.basename(data)
    caption = f"Mean standard error of the doses' difference, over {_ASSIGNMENTS * replicates:,} draws from {source}"
    note = (
        "The published standard errors are from the real AMP data, with larger arms; compare the trend, not the level."
    )
    return Exhibits(
        {"std_error": table}, {"std_error": caption}, {"std_error": lambda: _figure(table, source)}, (note,)
    )


def _difference(trial: jp.Trial) -> jp.Estimate:
    return jp.relative_risk(trial, DAY, adjust=False).contrast("difference", *trial.arms)


def _generated(seed: int) -> dict[str, jp.Trial]:
    trials = {}
    for number, (name, (size, yearly_loss)) in enumerate(_TRIALS.items()):
        cells = size // 12 + (np.arange(12).reshape(3, 4) < size % 12)
        design = jp.Design(
            arms={"low dose": 0.9, "high dose": 0.75},
            strata={"all": {"rate": 8.5e-5}},
            dropout={"rate": -math.log1p(-yearly_loss) / 365.25},
            windows=[{"end": quarter, "per_arm": 1} for quarter in (1, 2, 3, 4)],
            cut=DAY + 40,
        )
        trials[name] = design.resized(cells).sample(seed, number)
    return trials


def _read(path: str | os.PathLike[str]) -> dict[str, jp.Trial]:
    roles: dict[str, Any] = {"time": "X", "event": "Delta", "arm": "A", "control": 0, "window": "W"}
    names = jp.read_trial(path, covariates="Z", **roles).to_frame().Z.cat.categories
    return {name: jp.read_trial(path, where={"Z": name}, **roles) for name in names}


def _figure(table: pd.DataFrame, source: str) -> Any:
    ax, keys = canvas.new_axes(None, 6, 3.8), []
    for (name, rows), style in zip(table.groupby("trial", sort=False), canvas.styles(), strict=False):
        line = ax.errorbar(rows.share, rows.std_error, 2 * rows.std_error_mcse, capsize=2, **style)
        keys.append((line, f"{canvas.text_of(name)}, arms of {rows.arm_size.iloc[0]}"))
    canvas.label_axes(
        ax,
        f"Platforms carved from {source}",
        "Share of controls that serve both arms",
        "Standard error of the difference",
    )
    canvas.legend(ax, keys)
    return ax
