"""Finding the header among a table's first rows, and the wanted columns in it."""

from __future__ import annotations

import dataclasses
import re
import unicodedata
from collections.abc import Mapping, Sequence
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
    encoding: str | None = None
    dates: tuple[str, ...] = ()
    glanced: re.Pattern[str] | None = None  # further columns that only a warning needs, by the form of their names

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

    def glance(self, header: Sequence[Any]) -> dict[str, int]:
        """The position of each further column, under the file's own name."""
        names, taken = [str(cell).strip() for cell in header], self.locate(header)
        alike = {name: i for i, name in enumerate(names) if self.glanced and self.glanced.fullmatch(name)}
        return {name: i for name, i in alike.items() if name not in taken and i not in taken.values()}

    def every(self, header: Sequence[Any]) -> dict[str, int]:
        return self.locate(header) | self.glance(header)

    def choose(self, headers: Mapping[str, Sequence[Any]], kind: str) -> str:
        """Which of a file's several tables has the columns."""
        if self.sheet is not None and self.sheet not in headers:
            raise unknown(kind, self.sheet, headers)
        names = list(headers) if self.sheet is None else [self.sheet]
        merit = {name: (self.score(headers[name]), sum(not is_blank(x) for x in headers[name])) for name in names}
        best = max(names, key=lambda name: merit[name])
        alike = [name for name in names if merit[name][0] == merit[best][0] >= len(set(self.required))]
        if len(alike) > 1:
            raise InputError(
                f"The {kind}s {listing(alike)} all have these columns. Choose one, as in sheet={shown(best)} (--sheet)."
            )
        return best


@dataclasses.dataclass
class Table:
    """The wanted columns as the file holds them, indexed by line or row number."""

    columns: pd.DataFrame
    notes: list[str] = dataclasses.field(default_factory=list)
    value_labels: dict[str, dict[Any, str]] = dataclasses.field(default_factory=dict)
    delimiter: str = ""
    assumed_encoding: bool = False
    remarks: list[str] = dataclasses.field(default_factory=list)  # kept with the notes, but no cause for a warning
    error_cells: dict[str, dict[int, str]] = dataclasses.field(default_factory=dict)  # by column and row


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
