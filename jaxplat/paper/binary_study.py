"""The paper's Table 3: a binary outcome in a platform, in separate trials, and in a platform of their size."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import jaxplat as jp

from ..report import canvas
from ..report.exhibits import Exhibits
from . import published

_NULLS = ("RR1 >= 1", "RR2 >= 1", "RR1 >= RR2 + 0.1")


def binary(replicates: int = 100_000, seed: int = 1) -> Exhibits:
    """The power of linear Wald tests at one-sided 0.025, with control risk 0.02 and relative risks 0.35 and 0.5."""
    windows = [{"per_arm": 1750}]
    platform = jp.Design(outcome="binary", arms={"1": 0.35, "2": 0.5}, strata={"all": {"risk": 0.02}}, windows=windows)
    designs = {
        "platform": platform,
        "separate": platform.separate_trials(),
        "expanded": platform.replace(windows=[{"per_arm": 2333}]),
    }
    rows = []
    for name, design in designs.items():
        study = jp.simulate(design, _tests, replicates, seed)
        for null, printed in zip(_NULLS, published.BINARY_POWER[name], strict=True):
            found = study.summary(null).iloc[0]
            rows.append((name, design.participants, null, found.rejection_rate, found.rejection_rate_mcse, printed))
    table = pd.DataFrame(rows, columns=["design", "participants", "null", "power", "power_mcse", "published"])
    caption = (
        f"Table 3, from {replicates:,} replicates. The printed powers do not follow from the paper's stated inputs"
    )
    return Exhibits({"power": table}, {"power": caption}, {"power": lambda: _figure(table)})


def _tests(trial: jp.Trial) -> dict[str, Any]:
    rr = jp.relative_risk(trial)
    alone = [jp.noninferiority(rr.sel(arm=arm), arm, 0, threshold=1, scale="linear") for arm in trial.arms]
    return dict(zip(_NULLS, [*alone, jp.noninferiority(rr, "1", 0.1)], strict=True))


def _figure(table: pd.DataFrame) -> Any:
    table = table.sort_values("null", key=lambda nulls: nulls.map(_NULLS.index), kind="stable")
    ax, places = canvas.grouped_axes(None, table.null.tolist(), table.design.tolist(), 6)
    ours = ax.errorbar(table.power, places, xerr=2 * table.power_mcse, fmt="s", color=canvas.INK, markersize=5)
    (theirs,) = ax.plot(table.published, places, "o", color=canvas.MUTED, fillstyle="none")
    ax.set_xticks(np.linspace(0, 1, 6))
    canvas.label_axes(ax, "Binary outcome (Table 3)", "Power")
    canvas.legend(ax, [(ours, "jaxplat"), (theirs, "printed")], loc="upper left")
    return ax
