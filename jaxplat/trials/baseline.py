"""Baseline columns: numbers or labels, known before randomization, which are adjusted for without being crossed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base import limits
from ..base.columns import refuse
from ..base.errors import InputError, listing, shown
from ..compute.arrays import Array
from ..measures.measure import Measure, Schema, raw_columns
from .dates import as_days

_MOST_LEVELS = 50


def read_baseline(
    frame: pd.DataFrame, names: list[str], date_order: str | None
) -> tuple[dict[str, Array], Schema, list[str]]:
    """The columns, what is known of them, and notes on any that can do nothing."""
    if not names:
        return {}, Schema(), []
    table = {name: _with_dates_as_days(frame[name], date_order) for name in names}
    # A column of fractions needs none of the search for labels, which would take as long as the adjustment.
    columns = {name: x.to_numpy(float, copy=True) for name, x in table.items() if x.dtype == float and x.iloc[0] % 1}
    others = {name: x for name, x in table.items() if name not in columns}
    measure = Measure.from_frame(pd.DataFrame(others)) if others else Measure({}, np.ones(0))
    columns = {name: (raw_columns(measure) | columns)[name] for name in names}  # type: ignore[misc]
    for name, levels in measure.schema.labels:
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"Baseline column {shown(name)} holds {len(levels):,} different labels, such as "
                f"{listing(levels, 3)}. If they are numbers, correct those that are not; otherwise group them into "
                f"at most {_MOST_LEVELS}."
            )
    for name, column in columns.items():
        refuse(frame[name], ~np.isfinite(column), "is infinite", "Correct those values.")
    return columns, measure.schema, _idle_notes(columns, measure.schema)


def _with_dates_as_days(column: pd.Series[Any], order: str | None) -> pd.Series[Any]:
    if column.dtype.kind == "m":
        return column.dt.total_seconds()
    looks_dated = column.dtype.kind == "O" and all(
        re.match(r"\d{1,4}[-/.]\w{1,9}[-/.]\d{2,4}", str(x)) for x in column.iloc[:100]
    )
    return pd.Series(as_days(column, order).values, column.index) if looks_dated or column.dtype.kind == "M" else column


def _idle_notes(columns: Mapping[str, Array], schema: Schema) -> list[str]:
    constant = [name for name, column in columns.items() if column[0] == column[-1] and (column == column[0]).all()]
    notes = [f"Baseline column {shown(name)} is constant, so adjusting for it does nothing." for name in constant]
    measure = Measure(dict(columns), np.ones(len(next(iter(columns.values())))), schema)
    parts = {name: measure.regressors(name).T for name in columns if name not in constant}
    limits.check(sum(map(len, parts.values())), limits.BASELINE_COLUMNS, "baseline columns, counting each label")
    if len(parts) < 2:
        return notes
    correlation, ends = np.corrcoef(np.vstack(list(parts.values()))), np.cumsum([len(x) for x in parts.values()])
    ranks = [np.linalg.matrix_rank(correlation[:end, :end], 1e-10, hermitian=True) for end in ends]
    repeated = [name for name, gained in zip(parts, np.diff(ranks, prepend=0), strict=True) if not gained]
    return notes + [
        f"Baseline column {shown(name)} is collinear with those before it, so it adds nothing." for name in repeated
    ]
