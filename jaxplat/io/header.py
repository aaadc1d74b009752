"""Finding the header among a table's first rows, and the wanted columns in it."""

from __future__ import annotations

import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..base.errors import InputError, listing, shown, unknown

SEARCHED_ROWS = 200
MOST_COLUMNS = 20_000


@dataclasses.dataclass(frozen=True)
class Wanted:
    """The columns to read, under the names that the user gave."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    decimal: str | None = None
    sheet: str | None = None

    def score(self, row: Sequence[Any]) -> int:
        """How many of the names this row holds."""
        return len({_key(name) for name in (*self.required, *self.optional)} & {_key(cell) for cell in row})

    def locate(self, header: Sequence[Any]) -> dict[str, int]:
        """Each name's position: that of its exact spelling, else of the one that differs in case or spacing."""
        if len(header) > MOST_COLUMNS:
            raise InputError(f"There are {len(header):,} columns; the limit is {MOST_COLUMNS:,}.")
        names = ["" if cell is None else str(cell).strip() for cell in header]
        keys, places = [_key(name) for name in names], {}
        for name in dict.fromkeys((*self.required, *self.optional)):
            found = [i for i, text in enumerate(names) if text == name]
            found = found or [i for i, key in enumerate(keys) if key and key == _key(name)]
            if len(found) > 1:
                alike = listing([names[i] for i in found])
                raise InputError(f"There are {len(found)} columns called {shown(name)} ({alike}); rename all but one.")
            if found:
                places[name] = found[0]
            elif name in self.required:
                raise unknown("column", name, filter(None, names))
        return places


@dataclasses.dataclass
class Table:
    """The wanted columns as the file holds them, indexed by line or row number."""

    columns: pd.DataFrame
    notes: list[str] = dataclasses.field(default_factory=list)
    value_labels: dict[str, dict[Any, str]] = dataclasses.field(default_factory=dict)
    delimiter: str = ""


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def header_row(rows: Sequence[Sequence[Any]], wanted: Wanted) -> tuple[tuple[int, int], int]:
    """How well the best row does as the header (names found, then cells filled), and its position."""
    merits = [(wanted.score(row), sum(not is_blank(cell) for cell in row)) for row in rows] or [(0, 0)]
    return max(merits), merits.index(max(merits))


def footer_note(lines: Sequence[Any], unit: str) -> list[str]:
    if not len(lines):
        return []
    return [f"Text below the table was taken as a footnote, not as participants ({unit} {listing(lines, 5)})."]


def _key(name: Any) -> str:
    text = unicodedata.normalize("NFKC", str(name)[:200]).casefold()
    return re.sub(r"[\s_.\-\u200b\ufeff]+", "", text) if name is not None else ""
