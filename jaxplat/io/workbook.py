"""Excel workbooks, through openpyxl. Formulas are never evaluated; their saved values are read."""

from __future__ import annotations

import io
import itertools
import zipfile
from typing import Any

import pandas as pd

from ..base import limits
from ..base.errors import InputError, listing, shown, unknown
from .header import SEARCHED_ROWS, Table, Wanted, footer_note, header_row, is_blank
from .optional import require

_MOST_SHEET_ROWS = 1_048_576


def read_workbook(data: bytes, wanted: Wanted) -> Table:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
            raise InputError("This archive is not an xlsx workbook. Unpack it, or save the table as xlsx or CSV.")
        limits.check(sum(entry.file_size for entry in archive.infolist()), limits.FILE_BYTES, "bytes in the workbook")
    book = require("openpyxl", "a workbook").load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheet, start = _chosen_sheet(book, wanted)
    rows = enumerate(sheet.iter_rows(values_only=True), start=1)
    places = wanted.locate(next(itertools.islice(rows, start, None), (0, ()))[1])

    kept: dict[int, list[Any]] = {}
    footnotes: list[int] = []
    after_gap = False
    for number, row in rows:
        limits.check(number, _MOST_SHEET_ROWS, "rows in the sheet")
        filled = [i for i, cell in enumerate(row) if not is_blank(cell)]
        if not filled:
            after_gap = True
            continue
        kept[number] = [row[i] if i < len(row) else None for i in places.values()]
        if after_gap and len(filled) == 1 and isinstance(row[filled[0]], str):
            footnotes.append(number)
        else:
            footnotes, after_gap = [], False
    for number in footnotes:
        del kept[number]
    columns = pd.DataFrame(list(kept.values()), pd.Index(list(kept), name="row"), list(places), dtype=object)
    return Table(columns, footer_note(footnotes, "row"))


def _chosen_sheet(book: Any, wanted: Wanted) -> tuple[Any, int]:
    """The sheet that has the columns, and its header's position."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted.sheet is not None and wanted.sheet not in sheets:
        raise unknown("sheet", wanted.sheet, sheets)
    headers = {}
    for name in sheets if wanted.sheet is None else [wanted.sheet]:
        sheets[name].reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
        headers[name] = header_row(list(sheets[name].iter_rows(max_row=SEARCHED_ROWS, values_only=True)), wanted)
    best = max(headers, key=lambda name: headers[name][0])
    found = headers[best][0][0]
    alike = [name for name, (merit, _) in headers.items() if merit[0] == found >= len(set(wanted.required))]
    if len(alike) > 1:
        raise InputError(
            f"The sheets {listing(alike)} all have these columns. Choose one, as in sheet={shown(best)} (--sheet)."
        )
    return sheets[best], headers[best][1]
