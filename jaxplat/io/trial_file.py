"""`read_trial`: from a file to a checked `Trial`."""

from __future__ import annotations

import dataclasses
import inspect
import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..base.errors import InputError, one_of, unknown, warn
from ..base.files import PathLike
from ..base.labels import as_list, as_typed, encode, folded
from ..trials.trial import Trial
from .data_sets import with_labels
from .formats import read_table
from .header import Table, Wanted
from .selection import ADAM_ARMS, ADAM_CHECKS, adam_arm, check_adam, rows_where
from .values import as_codes, as_labels, as_numbers

_NUMBERS = ("time", "counts")
_LABELS = ("arm", "window", "covariates", "site")
_CODES = ("event", "censor", "cluster", "start", "end", "entry")
_CODING = ("event_value", "censored_value", "competing")


def read_trial(
    path: PathLike,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    na_values: Any = None,
    where: Mapping[str, Any] | None = None,
    adam: bool = False,
    param: str | None = None,
    **roles: Any,
) -> Trial:
    """Read a trial from CSV or other delimited text, xlsx, Parquet, xpt, sas7bdat, Stata, SPSS or rds.

    Args:
        path: The file. Its format is told from its contents.
        sheet: The workbook's sheet; by default the one that has the columns.
        decimal: "." or ",", for numbers such as 1,234 that could be read two ways.
        na_values: Further values that mean missing, such as "NA" in a column of labels, or -99.
        where: Keep only rows with these values, as in {"ITTFL": "Y"}.
        adam: Read an ADaM ADTTE: AVAL is the time, CNSR the censoring flag, and TRTP or TRT01P the arm.
        param: The PARAMCD to analyze, where there are several.
        roles: The keywords of `Trial.from_frame`. With `entry`, `open` may be the path of a table of dates.
    """
    keywords = list(inspect.signature(Trial.from_frame).parameters)[1:]
    for name in roles:
        if name not in keywords:
            raise unknown("option", name, [*keywords, "sheet", "decimal", "na_values", "where", "adam", "param"])
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_trial needs a path, not a {type(path).__name__}. For a DataFrame use Trial.from_frame.")
    one_of("decimal mark", decimal, (None, ".", ","))
    if not isinstance(where, Mapping | None):
        raise InputError('where maps columns to values, such as {"ITTFL": "Y"}.')
    where = {**(where or {}), **({} if param is None else {"PARAMCD": param})}
    roles = {name: value for name, value in roles.items() if value is not None}
    if adam:
        for role, column, instead in (("time", "AVAL", "end"), ("censor", "CNSR", "event")):
            if instead not in roles:
                roles.setdefault(role, column)
    elif "arm" not in roles:
        raise InputError("Name the column of arms with arm= (--arm), or read an ADaM data set with adam=True (--adam).")

    def columns(*kinds: str) -> list[str]:
        return [name for kind in kinds for name in as_list(roles.get(kind))]

    optional = (*ADAM_CHECKS, *(() if "arm" in roles else ADAM_ARMS)) if adam else ()
    required = (*columns(*_NUMBERS, *_LABELS, *_CODES, "keep"), *where)
    numeric = tuple(name for name in columns(*_NUMBERS) if name not in where)
    table = read_table(path, Wanted(required, optional, numeric, decimal, sheet))
    if "arm" not in roles:
        roles["arm"] = adam_arm(table.columns)
    missing = [str(value) for value in as_list(na_values)]

    # Rows are chosen first, so that nothing in the others can matter.
    selection_notes = []
    if where:
        deciding = {name: as_codes(_labelled(table, name), [], as_list(values)) for name, values in where.items()}
        keep, note = rows_where(deciding, where)
        table.columns, selection_notes = table.columns[keep], [note]
    frame, notes = _cleaned(table, roles, decimal, missing)
    if adam:
        check_adam(frame)
    roles |= _as_in_the_file(roles, frame)
    for note in notes:
        warn(note)
    trial = Trial.from_frame(frame, **roles)
    return dataclasses.replace(trial, remarks=(*selection_notes, *notes, *trial.remarks))


def _labelled(table: Table, name: str) -> pd.Series[Any]:
    column = table.columns[name]
    return with_labels(column, table.value_labels[name]) if name in table.value_labels else column


def _cleaned(
    table: Table, roles: dict[str, Any], decimal: str | None, missing: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    role_of = {name: role for role in (*_CODES, "keep", *_LABELS, *_NUMBERS) for name in as_list(roles.get(role))}
    coding = [value for option in _CODING for value in as_list(roles.get(option))]
    cleaned, notes = {}, list(table.notes)
    for name, column in table.columns.items():
        role = role_of.get(name)
        if role in _NUMBERS or (role == "keep" and _holds_numbers(column)):
            cleaned[name] = as_numbers(column, decimal, table.delimiter, missing)
        elif role in (*_LABELS, "keep"):
            column = _labelled(table, name)
            ordered = isinstance(column.dtype, pd.CategoricalDtype) and not table.delimiter
            named = as_list(roles.get("control")) if role == "arm" else []
            cleaned[name], more = as_labels(column, missing, keep_order=ordered, named=named)
            notes += more
        else:
            # Value labels say more than codes do, where they are yes and no or the user has named one.
            words = set(map(folded, table.value_labels.get(name, {}).values()))
            by_label = role == "event" and (words == {"yes", "no"} if not coding else words & set(map(folded, coding)))
            cleaned[name] = as_codes(_labelled(table, name) if by_label else column, missing, coding)
    return pd.DataFrame(cleaned, copy=False), notes


def _holds_numbers(column: pd.Series[Any]) -> bool:
    """Whether most of a kept column is numbers, in which case the rest are mistakes."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "biuf"
    sample = as_codes(column.iloc[:10_000], []).dropna().astype(str)
    return bool(sample.str.fullmatch(r"[+\-\u2212]?[\d.,\s]+([eE][+-]?\d+)?").mean() > 0.5)


def _as_in_the_file(roles: dict[str, Any], frame: pd.DataFrame) -> dict[str, Any]:
    """The control and the schedule, with labels as the file spells them."""
    arms = encode(frame[roles["arm"]])[1]
    found: dict[str, Any] = {"control": [as_typed(label, arms) for label in as_list(roles.get("control"))]}
    schedule = roles.get("open")
    if isinstance(schedule, str | os.PathLike):
        if "entry" not in roles:
            raise InputError("A file of opening and closing dates goes with entry= (--entry).")
        dates = read_table(schedule, Wanted(("arm", "opens", "closes"), ("site",))).columns
        found["open"] = pd.DataFrame(
            {n: as_codes(x, [], ["none", "na"] * (n in ("arm", "site"))) for n, x in dates.items()}
        )
    elif isinstance(schedule, Mapping) and "entry" not in roles:
        windows = encode(frame[roles["window"]])[1] if "window" in roles else (1,)
        found["open"] = {as_typed(a, arms): [as_typed(w, windows) for w in as_list(ws)] for a, ws in schedule.items()}
    return found
