"""Choosing a file's rows: filters, and the conventions of an ADaM time-to-event data set."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base.columns import refuse
from ..base.errors import InputError, listing, shown, unknown
from ..base.labels import as_list, encode, folded

ADAM_ARMS = ("TRTP", "TRT01P")
ADAM_CHECKS = ("USUBJID", "PARAMCD", "AVALU")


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
        subjects = frame["USUBJID"]
        repeated = (subjects.duplicated(keep=False) & subjects.notna()).to_numpy()
        refuse(subjects, repeated, "is repeated", "Each participant needs one row; filter with where= (--where).")
