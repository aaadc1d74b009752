"""Excel workbooks, through openpyxl. Formulas are never evaluated; their saved values are read."""

from __future__ import annotations

import io
import zipfile
from typing import Any

import pandas as pd

from ..base import limits
from ..base.errors import InputError, listing
from .header import SEARCHED_ROWS, Table, Wanted, footer_note, header_row, is_blank
from .optional import require

_MOST_SHEET_ROWS = 1_048_576


def read_workbook(data: bytes, wanted: Wanted) -> Table:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
            raise InputError("This archive is not an xlsx workbook. Unpack it, or save the table as xlsx or CSV.")
        limits.check(sum(entry.file_size for entry in archive.infolist()), limits.FILE_BYTES, "bytes in the workbook")
    openpyxl = require("openpyxl", "a workbook")

    def sheets(*, saved_values: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved_values)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
        return {sheet.title: sheet for sheet in book.worksheets}

    every = sheets(saved_values=True)
    tops = {
        name: list(sheet.iter_rows(max_row=SEARCHED_ROWS, values_only=True)) or [()] for name, sheet in every.items()
    }
    starts = {name: header_row(rows, wanted)[1] for name, rows in tops.items()}
    chosen = wanted.choose({name: tops[name][start] for name, start in starts.items()}, "sheet")
    header = tops[chosen][starts[chosen]]
    needed, places = wanted.locate(header), wanted.every(header)

    errors: dict[str, dict[int, str]] = {}
    valueless: set[str] = set()
    kept: dict[int, list[Any]] = {}
    footnotes: list[int] = []
    after_gap = False
    for number, cells in enumerate(every[chosen].iter_rows(min_row=starts[chosen] + 2), start=starts[chosen] + 2):
        row = [cell.value for cell in cells]
        for name, i in needed.items():
            if i < len(row) and cells[i].data_type == "e":
                errors.setdefault(name, {})[number] = f"{row[i]} in {cells[i].coordinate}"
            elif i < len(row) and row[i] is None and cells[i].data_type == "n" and hasattr(cells[i], "coordinate"):
                valueless.add(cells[i].coordinate)
        limits.check(number, _MOST_SHEET_ROWS, "rows in the sheet")
        filled = [i for i, cell in enumerate(row) if not is_blank(cell)]
        if not filled:
            after_gap = True
            continue
        kept[number] = [row[i] if i < len(row) and cells[i].data_type != "e" else None for i in places.values()]
        if after_gap and len(filled) == 1 and isinstance(row[filled[0]], str):
            footnotes.append(number)
        else:
            footnotes, after_gap = [], False
    if valueless:
        _refuse_unsaved_formulas(sheets(saved_values=False)[chosen], valueless)
    for number in footnotes:
        del kept[number]
    columns = pd.DataFrame(list(kept.values()), pd.Index(list(kept), name="row"), list(places), dtype=object)
    return Table(columns, footer_note(footnotes, "row"), error_cells=errors)


def _refuse_unsaved_formulas(sheet: Any, valueless: set[str]) -> None:
    """A program that writes formulas leaves their values to the first spreadsheet that opens the file."""
    formulas = [cell.coordinate for row in sheet.iter_rows() for cell in row if cell.data_type == "f"]
    if unsaved := [coordinate for coordinate in formulas if coordinate in valueless]:
        raise InputError(
            f"The formulas in {listing(unsaved, 5, quote=False)} have no saved values. Open the workbook in a "
            "spreadsheet program, recalculate it and save it."
        )
