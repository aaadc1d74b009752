"""Which rows of an estimate a contrast pairs, and how the pairs are labelled."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...base import limits
from ...base.errors import InputError, shown
from ...base.labels import Label, Rows, as_list, position


class Pairing(NamedTuple):
    rows: Rows
    first: np.ndarray
    second: np.ndarray


def chosen_pairs(rows: Rows, over: str, firsts: Any, seconds: Any) -> list[tuple[Label, Label]]:
    """Each of `firsts` with each of `seconds`, which are by default all the other labels of the column `over`."""
    _require_unpaired(rows, over)
    levels = rows.levels(over)
    ones, others = (
        dict.fromkeys(levels[position(over, label, levels)] for label in as_list(labels))
        for labels in (firsts, levels if seconds is None else seconds)
    )
    if seconds is not None and (both := [label for label in ones if label in others]):
        raise InputError(f"{over.capitalize()} {shown(both[0])} cannot be contrasted with itself.")
    return [(a, b) for a in ones for b in others if a != b]


def paired(rows: Rows, over: str, pairs: list[tuple[Label, Label]]) -> Pairing:
    """The rows that agree in every other column. Over anything but arms, the arm stays a plain label."""
    at = rows.names.index(over)
    groups: dict[tuple[Label, ...], dict[Label, int]] = {}
    for i, labels in enumerate(rows.labels):
        groups.setdefault(labels[:at] + labels[at + 1 :], {})[labels[at]] = i
    found = [
        ((*rest[:at], a, b, *rest[at:]), row[a], row[b])
        for rest, row in groups.items()
        for a, b in pairs
        if a in row and b in row
    ]
    if not found:
        raise InputError(
            f"A contrast needs two {'arms at the same time and level' if over == 'arm' else f'values of {over}'}."
        )
    limits.check(len(found), limits.ESTIMATES, "contrasts", "Select fewer times or arms with .sel().")
    names = (*rows.names[: at + 1], "versus" if over == "arm" else f"versus_{over}", *rows.names[at + 1 :])
    kept, first, second = zip(*found, strict=True)
    return Pairing(Rows(names, kept), np.array(first), np.array(second))


def is_paired(rows: Rows) -> bool:
    return any(name == "versus" or name.startswith("versus_") for name in rows.names)


def _require_unpaired(rows: Rows, over: str) -> None:
    if over == "arm":
        rows.by_arm()
    elif f"versus_{over}" in rows.names or str(over).startswith("versus"):
        raise InputError(f"This estimate is already a contrast over {over.removeprefix('versus_')}.")
