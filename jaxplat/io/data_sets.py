"""Typed data sets: Parquet, SAS, Stata and SPSS."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base import limits
from ..base.columns import as_written
from ..base.errors import InputError
from ..base.text import decoded
from .date_formats import dated
from .header import Table, Wanted
from .optional import require

_BYTE_FOR_BYTE = "ISO-8859-1"
_RECORD_THEIR_ENCODING = ("read_sav", "read_sas7bdat")
_RECORD = 80  # A transport file is made of records of this many bytes, and its last is padded.


def read_parquet(data: bytes, wanted: Wanted) -> Table:
    file = require("pyarrow.parquet", "Parquet").ParquetFile(io.BytesIO(data))
    limits.check(file.metadata.num_rows, limits.ROWS, "rows")
    names = {name: file.schema_arrow.names[i] for name, i in wanted.every(file.schema_arrow.names).items()}
    frame = file.read(list(set(names.values()))).to_pandas(ignore_metadata=True)
    return typed_table({name: frame[stored] for name, stored in names.items()}, {}, wanted)


def read_with_readstat(reader: str, data: bytes, wanted: Wanted) -> Table:
    """`reader` is the name of a pyreadstat function.

    The library decodes every label, used or not, and stops at one bad byte. So where a file does not record its
    encoding, or does not keep to it, the library passes the bytes through and only the wanted ones are decoded.
    """
    library = require("pyreadstat", "a SAS, Stata or SPSS file")
    if reader in _RECORD_THEIR_ENCODING and wanted.encoding is None:
        try:
            return _read(library, reader, data, wanted, None)
        except (UnicodeDecodeError, library.ReadstatError):
            pass
    return _read(library, reader, data, wanted, _BYTE_FOR_BYTE)


def typed_table(columns: Mapping[str, Any], labels: Mapping[str, Mapping[Any, Any]], wanted: Wanted) -> Table:
    """Columns and value labels whose text may still be bytes. They are decoded together, for the most evidence."""
    frame = pd.DataFrame(columns)
    limits.check(len(frame), limits.ROWS, "rows")
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    in_bytes = [name for name in wanted.locate(list(frame)) if name in frame and frame[name].dtype == object]
    found = [x for name in in_bytes for x in frame[name].tolist() if isinstance(x, bytes)]
    found += [x for each in labels.values() for pair in each.items() for x in pair if isinstance(x, bytes)]
    distinct = list(dict.fromkeys(found))
    joined, assumed = decoded(b"\x1e".join(x.translate(None, b"\0\x1e") for x in distinct), wanted.encoding)
    text = dict(zip(distinct, joined.split("\x1e"), strict=False))

    def as_text(value: Any) -> Any:
        return text[value] if isinstance(value, bytes) else value

    for name in frame:
        if distinct and name in in_bytes:
            frame[name] = pd.Series(list(map(as_text, frame[name].tolist())), frame.index, object)
        elif frame[name].dtype in (np.float16, np.float32):
            frame[name] = as_written(frame[name].to_numpy())
    named = {name: {as_text(code): as_text(x) for code, x in each.items()} for name, each in labels.items()}
    return Table(frame, value_labels=named, assumed_encoding=assumed)


def _read(library: Any, reader: str, data: bytes, wanted: Wanted, encoding: str | None) -> Table:
    def read(**options: Any) -> Any:
        return getattr(library, reader)(
            io.BytesIO(data), encoding=encoding, disable_datetime_conversion=True, **options
        )

    def raw(value: Any) -> Any:
        return value.encode(encoding) if encoding and isinstance(value, str) and not value.isascii() else value

    about = read(metadataonly=True)[1]
    limits.check(about.number_rows or 0, limits.ROWS, "rows")
    header = [decoded(x, wanted.encoding).text if isinstance(x, bytes) else x for x in map(raw, about.column_names)]
    places = wanted.every(header)
    # The library matches `usecols` by their bytes in UTF-8, which is how it has just given them.
    names = {name: about.column_names[i] for name, i in places.items()}
    frame, details = read(usecols=list(set(names.values())), row_limit=limits.ROWS + 1)
    doubts: tuple[list[str], list[str]] = ([], [])
    if reader == "read_xport":
        rows, *both = _rows_in_transport_file(data, len(frame), sum(about.variable_storage_width.values()))
        frame, doubts = frame.iloc[:rows], (both[0], both[1])

    def column(name: str, stored: str) -> Any:
        values, kind = frame[stored], details.readstat_variable_types[stored]
        if kind == "string":
            return pd.Series(list(map(raw, values.tolist())), dtype=object)
        if kind == "float":
            values = pd.Series(as_written(values.to_numpy(np.float32, na_value=np.nan)))
        elif reader in ("read_xport", "read_sas7bdat") and (width := details.variable_storage_width[stored]) < 8:
            values = pd.Series(_before_truncation(values.to_numpy(float), 8 * width - 12))
        return dated(values, reader, details.original_variable_types[stored] or "", name in wanted.dates)

    labels = {name: details.variable_value_labels.get(stored) for name, stored in names.items()}
    labels = {name: {raw(code): raw(x) for code, x in each.items()} for name, each in labels.items() if each}
    table = typed_table({name: column(name, stored) for name, stored in names.items()}, labels, wanted)
    table.remarks, table.notes = doubts
    return table


def _before_truncation(values: np.ndarray, bits: int) -> np.ndarray:
    """SAS stores a number of less than 8 bytes by cutting it off, so 0.8 comes back as 0.7999997."""
    distinct, codes = np.unique(values, return_inverse=True)

    def shortest(value: float) -> float:
        candidates = (float(f"{value:.{digits}g}") for digits in range(1, 17))
        return next((x for x in candidates if 0 <= abs(x) - abs(value) <= abs(value) * 2.0**-bits), value)

    return np.array([x if x.is_integer() else shortest(x) for x in distinct.tolist()])[codes]


def _rows_in_transport_file(data: bytes, rows: int, width: int) -> tuple[int, list[str], list[str]]:
    """The format does not count its rows, so the padding must show where they end. Also any remark, and any note."""
    start = data.index(b"HEADER RECORD*******OBS") + _RECORD
    padding = data[start + rows * width :]
    if len(data) % _RECORD or padding.strip(b" \0") or data.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The transport file is cut short, or holds several data sets. Export the one data set again.")
    zeros = min(len(data) - len(data.rstrip(b"\0")), _RECORD - 1)
    blank_rows = max(zeros - len(padding), 0) // width
    if blank_rows and padding:  # Some programs pad with zero bytes, which the library reads as rows.
        return rows - blank_rows, [f"The last {blank_rows} rows were all zero bytes, and were taken as padding."], []
    doubt = (
        f"The last {blank_rows} rows are 0 in every column, which is also how some programs pad a transport file. "
        f"They were read as participants; check that there should be {rows:,} rows."
    )
    return rows, [], [doubt] if blank_rows else []
