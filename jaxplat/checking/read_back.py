"""A simulated trial as a user would come by it: taken out as a table, shuffled, and read back."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..trials.trial import Trial


def read_back(trial: Trial, seed: int) -> Trial:
    protocol, cells = trial.protocol, trial.protocol.cells
    frame = trial.to_frame().sample(frac=1, random_state=np.random.default_rng(seed)).reset_index(drop=True)
    roles: dict[str, Any] = {name: name for name in ("time", "event", "outcome", "entry", "delay") if name in frame}
    if trial.competing:
        roles["competing"] = trial.competing
    if trial.probability is not None:
        roles["probabilities"] = "probability"
    for arm, strata in zip(trial.arms, protocol.eligible or (), strict=False):
        frame[f"could get {arm}"] = np.array(strata)[frame["stratum"].cat.codes]
        roles.setdefault("eligible", {})[arm] = f"could get {arm}"
    read = Trial.from_frame(
        frame,
        arm="arm",
        control=trial.control,
        window="window",
        covariates="stratum",
        open=trial.open,
        baseline=list(trial.baseline),
        keep=[name for name in trial.kept if name != "outcome"],
        **roles,
    )
    if cells.merged is not None:  # A rule has split the planned windows.
        planned = dict(zip(cells.windows, cells.merged, strict=True))
        merged = dataclasses.replace(read.protocol.cells, merged=tuple(map(planned.get, read.windows)))
        read = dataclasses.replace(read, protocol=dataclasses.replace(read.protocol, cells=merged))
    # Only a design's trials show an estimand the column `entry`.
    return dataclasses.replace(read, protocol=dataclasses.replace(read.protocol, designed=True))
