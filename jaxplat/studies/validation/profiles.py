"""Do profile tests keep their size, and do ranks and the winner cover?"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import jaxplat as jp

from ...compute.normal.basics import normal_quantile
from ...report.exhibits import Exhibits

_CONTRASTS: dict[str, Callable[[Any, Any], Any]] = {
    "r1 - r2": lambda r1, r2: r1 - r2,
    "r1 / r2": lambda r1, r2: r1 / r2,
    "(r1 / r2)^3": lambda r1, r2: (r1 / r2) ** 3,
    "(1 - r2) / (1 - r1)": lambda r1, r2: (1 - r2) / (1 - r1),
    "1 / r2 - 1 / r1": lambda r1, r2: 1 / r2 - 1 / r1,
}
_TRUTH = (0.45, 0.3)


def profile(replicates: int, seed: int) -> Exhibits:
    draws, strata = 4 * replicates, {"all": {"risk": 0.02}}
    contrasts = {name: jp.Contrast(f, domain=(0, 1) if "(1 -" in name else None) for name, f in _CONTRASTS.items()}

    def analysis(trial: jp.Trial) -> dict[str, Any]:
        rr, tests = jp.relative_risk(trial), {}
        for name, contrast in contrasts.items():
            wald = rr.contrast(contrast.function, "A")
            tests[f"{name} Wald"] = wald.value + normal_quantile(0.975) * wald.std_error < _CONTRASTS[name](*_TRUTH)
            tests[f"{name} profile"] = jp.noninferiority(rr, "A", tolerance=_TRUTH, contrast=contrast).reject
        return tests

    table = pd.DataFrame({"contrast": list(contrasts)})
    for events in (50, 200):
        arms = dict(zip("AB", _TRUTH, strict=True))
        design = jp.Design(outcome="binary", arms=arms, strata=strata, windows=[{"per_arm": 50 * events}])
        study = jp.simulate(design, analysis, draws, seed)
        for kind in ("Wald", "profile"):
            table[f"{kind.lower()}_{events}"] = [study[f"{name} {kind}"].mean() for name in contrasts]
    table["mcse"] = math.sqrt(0.025 * 0.975 / draws)
    caption = f"Size at a nominal 0.025 over {draws:,} binomial trials, with 50 and 200 control events expected"
    return Exhibits.of(table, caption)


def ranking(replicates: int, seed: int) -> Exhibits:
    def analysis(trial: jp.Trial) -> dict[str, Any]:
        rr = jp.relative_risk(trial)
        return {"rr": rr, "winner": jp.winner(rr), "ranks": jp.ranks(rr), "versus": rr.versus_best("ratio")}

    rows = []
    for name, first in {"ten equal arms": 0.5, "one clear winner": 0.2}.items():
        arms = {f"V{number}": first if number == 1 else 0.5 for number in range(1, 11)}
        design = jp.Design(outcome="binary", arms=arms, strata={"all": {"risk": 0.2}}, windows=[{"per_arm": 2000}])
        study = jp.simulate(design, analysis, replicates, seed)
        best, won = study.summary("winner"), study["winner"].index
        lower, upper, _ = study["rr"].limits()
        truth = study.summary("rr").truth.to_numpy()
        rows.append(
            {
                "arms": name,
                "naive_coverage": np.take_along_axis((lower <= truth) & (truth <= upper), won, axis=1).mean(),
                "winner_coverage": best.coverage[0],
                "winner_above_truth": best.above_truth[0],
                "ranks_jointly": study.summary("ranks").coverage[0],
                "versus_best_lowest": study.summary("versus").coverage.min(),
            }
        )
    return Exhibits.of(pd.DataFrame(rows), "Coverage of 95% intervals after choosing or ranking arms")
