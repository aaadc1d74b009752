"""The tables and figures that a named study yields."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False)
class Exhibits:
    """A study's results. Each figure is a function that draws it and returns its axes."""

    tables: dict[str, pd.DataFrame]
    captions: dict[str, str]  # of the tables that sum up the study; the others hold its details
    figures: Mapping[str, Callable[[], Any]] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, summary: pd.DataFrame, caption: str, **details: pd.DataFrame) -> Exhibits:
        return cls({"summary": summary, **details}, {"summary": caption})
