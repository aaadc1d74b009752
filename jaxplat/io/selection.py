"""Choosing a file's rows: filters, and the conventions of an ADaM time-to-event data set."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base.columns import refuse_repeats
from ..base.errors import InputError, listing, shown, unknown
from ..base.labels import as_list, encode, folded
from ..trials.clock import unit_named, with_clock
from ..trials.dates import as_days
from ..trials.trial import Trial

ADAM_ARMS = ("TRTP", "TRT01P")
ADAM_CHECKS = ("USUBJID", "PARAMCD", "AVALU")
ADAM_END = "ADT"
ADAM_FLAGS = r"(M?ITT|FAS|SAF|PPROT|PP|RAND|ENRL|COMPL|EFF|EVAL|ANL\d\d)(R|P)?FL"
ADAM_ORDERS = "TRTPN|TRT01PN"


def rows_where(columns: Mapping[str, pd.Series[Any]], where: Mapping[str, Any]) -> tuple[np.ndarray, str]:
    """Which rows have one of the given values in each column, and a note that counts them."""
    matches = []
    for name, choice in where.items():
        codes, labels = encode(columns[name])
        keys = [folded(label) for label in labels]
        for value in as_list(choice):
            if folded(value) not in keys:
                raise unknown(f"{name} value", value, labels)
        chosen = set(map(folded, as_list(choice)))
        matches.append(np.isin(codes, [i for i, key in enumerate(keys) if key in chosen]))
    keep = np.logical_and.reduce(matches)
    rule = " and ".join(f"{name} is {' or '.join(map(shown, as_list(choice)))}" for name, choice in where.items())
    if not keep.any():
        raise InputError(f"There is no row where {rule}.")
    return keep, f"Kept the {keep.sum():,} of {len(keep):,} rows where {rule}."


def adam_arm(frame: pd.DataFrame) -> str:
    """The column of planned treatment."""
    for name in ADAM_ARMS:
        if name in frame:
            return name
    raise InputError("The ADaM data set has neither TRTP nor TRT01P. Name the arm's column with arm= (--arm).")


def check_adam(frame: pd.DataFrame) -> None:
    """One parameter, in one unit, and one row per participant."""
    if "PARAMCD" in frame and len(parameters := encode(frame["PARAMCD"])[1]) > 1:
        raise InputError(f"PARAMCD holds {listing(parameters, 25)}. Choose one with param= (--param).")
    if "AVALU" in frame and len(units := encode(frame["AVALU"])[1]) > 1:
        raise InputError(f"AVALU holds several units, {listing(units)}. Convert AVAL to one of them.")
    if "USUBJID" in frame:
        refuse_repeats(frame["USUBJID"])


def adam_notes(frame: pd.DataFrame, settled: Collection[str], *, from_dates: bool) -> list[str]:
    """`settled` are the columns that the user has already chosen rows by."""
    chosen = {name.upper() for name in settled}
    flags = [name for name in frame if re.fullmatch(ADAM_FLAGS, name.upper()) and name.upper() not in chosen]
    outside = {name: int((frame[name].astype(str).str.strip().str.upper() != "Y").sum()) for name in flags}
    notes = []
    if outside := {name: rows for name, rows in outside.items() if rows}:
        counts = ", ".join(f"{name} in {rows:,}" for name, rows in outside.items())
        notes.append(
            f"All {len(frame):,} rows are analyzed, though some flags are not Y: {counts}. To keep to one analysis "
            f"set, give where={{{shown(next(iter(outside)))}: 'Y'}} (--where)."
        )
    if from_dates:
        notes.append(
            "Follow-up is the end date minus the start date. AVAL usually counts one day more, so a time here is "
            "one less than the same time in AVAL."
        )
    return notes


def with_adam_clock(frame: pd.DataFrame, roles: Mapping[str, Any]) -> Trial:
    """The trial, knowing how AVAL relates to its dates: AVAL has a unit, and usually counts the first day."""
    entry, order = as_days(frame[roles["entry"]], roles.get("date_order")), roles.get("date_order")
    units = encode(frame["AVALU"])[1] if "AVALU" in frame else ()
    stated, given = unit_named(units[0]) if units else None, roles.get("time_unit")
    if stated and given and unit_named(given) != stated:
        raise InputError(f"time_unit is {shown(given)}, but AVALU says {shown(units[0])}. Correct one of them.")
    unit, has_dates = given or stated, False
    with contextlib.suppress(InputError):  # An analysis that needs no dates must not fail on them.
        ended = as_days(frame[ADAM_END], order) if ADAM_END in frame else None
        has_dates = ended is not None and ended.dated == entry.dated and not (ended.values < entry.values).any()
    trial = Trial.from_frame(frame, **{**roles, "end": ADAM_END if has_dates else None, "time_unit": None})
    return with_clock(trial, trial.ended, unit, counts_first_day=True) if entry.dated or has_dates else trial


def in_adam_order(frame: pd.DataFrame, arm: str) -> pd.Series[Any]:
    """The arms in the order of their numbers, TRTPN for TRTP, where the data set has those."""
    numbers = [name for name in frame if name.upper() == f"{arm.upper()}N"]
    if not numbers or not isinstance(frame[arm].dtype, pd.CategoricalDtype):
        return frame[arm]
    rank = pd.to_numeric(frame[numbers[0]], errors="coerce").groupby(frame[arm], observed=False).min()
    return frame[arm].cat.reorder_categories(rank.sort_values(kind="stable").index.tolist())
