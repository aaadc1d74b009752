"""Text tables, however they were saved. pandas parses them; this finds out how."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base import limits
from ..base.errors import InputError
from ..base.labels import factorize_objects
from ..base.text import decoded
from .header import SEARCHED_ROWS, Table, Wanted, footer_note, header_row, is_blank
from .values import decimal_marks

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEAD_BYTES = 2**20
_USUAL_HEADER_ROWS = 10
_MOST_FOOTNOTES = 20
_OLD_PANDAS = np.lib.NumpyVersion(pd.__version__) < "3.1.0"
# Before 3.1, pandas' default parser can miss the last digit, and so move an event across a time asked for.
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


class _Shape(NamedTuple):
    delimiter: str
    padded: bool  # a space follows each delimiter
    header: list[str]
    lines: int  # up to the end of the header
    sample: list[list[str]]


def read_delimited(data: bytes, wanted: Wanted) -> Table:
    data, assumed = _as_utf8(data, wanted.encoding)
    shape = _shape_of(data[:_HEAD_BYTES].decode(errors="ignore"), wanted)
    places, glanced = wanted.locate(shape.header), wanted.glance(shape.header)
    if len(data) > 2 * limits.ROWS:
        limits.check(data.count(b"\n") - shape.lines, limits.ROWS, "rows", "Give one row per group, with counts=.")
    source = io.BytesIO(data)
    for _ in range(shape.lines):
        source.readline()
    body = source.tell()

    # A number is left to the fast parser only when the first rows settle how it is written.
    numeric = {places[name] for name in wanted.numeric if name in places}
    cells = [row[i] for row in shape.sample for i in numeric if i < len(row)]
    marks = {wanted.decimal} if wanted.decimal else decimal_marks(cells) or ({"."} if shape.delimiter == "," else set())
    decimal = marks.pop() if len(marks) == 1 and shape.delimiter not in marks else None

    def parse(as_text: set[int], as_category: set[int]) -> pd.DataFrame:
        # Columns that are not wanted are still read, cheaply, to tell an empty row and to catch a ragged one.
        types: dict[int, Any] = dict.fromkeys(set(range(len(shape.header))) - numeric, "S4")
        source.seek(body)
        types |= dict.fromkeys([*as_text, *glanced.values()], object) | dict.fromkeys(as_category, "category")
        frame = _parsed(source, shape, types, decimal or ".")
        for i in as_text - as_category:
            codes, found = factorize_objects(frame[i].to_numpy())
            frame[i] = pd.Categorical.from_codes(codes, pd.Index(found, dtype=object), validate=False)
        return frame

    # Categories are quickest to parse, but pandas 3.1 converts those that look like numbers, merging 007 and 7.
    labels = set(places.values()) - numeric
    worded = {
        i for i in labels if _OLD_PANDAS or any(re.search("[a-zA-Z]", "".join(row[i : i + 1])) for row in shape.sample)
    }
    frame = parse(labels, worded)
    converted = any(frame[i].cat.categories.inferred_type not in ("string", "empty") for i in worded)
    if converted or any(frame[i].dtype.kind not in ("if" if decimal else "i") for i in numeric):
        frame = parse(labels | numeric, set())
    frame.index = pd.RangeIndex(shape.lines + 1, shape.lines + 1 + len(frame), name="line")
    frame, notes = _without_filler(frame, max(places.values(), default=0))
    columns = pd.DataFrame({name: frame[i] for name, i in (places | glanced).items()}, copy=False)
    return Table(columns, notes, delimiter=shape.delimiter, assumed_encoding=assumed)


def _as_utf8(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """UTF-8 without a byte-order mark, whose lines end in a line feed; and whether its encoding was assumed."""
    assumed = False
    if encoding is not None or not data.isascii() or b"\0" in data:  # ASCII is UTF-8 already.
        text, assumed = decoded(data, encoding)
        data = text.encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a"), assumed


def _shape_of(head: str, wanted: Wanted) -> _Shape:
    lines = [line + "\n" for line in head.split("\n", 2 * SEARCHED_ROWS + 1)[: 2 * SEARCHED_ROWS]]
    if not head.strip():
        raise InputError("The file is empty.")

    def attempt(delimiter: str, searched: int) -> tuple[tuple[int, bool, int], int]:
        # Line by line, so that a stray quote in a title cannot swallow the header.
        singly = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines[:searched]]
        (found, filled), at = header_row(singly, wanted)
        return (found, delimiter != " " and filled > 1, filled), at

    try:
        for searched in (_USUAL_HEADER_ROWS, SEARCHED_ROWS):
            attempts = {delimiter: attempt(delimiter, searched) for delimiter in _DELIMITERS}
            delimiter = max(attempts, key=lambda each: attempts[each][0])
            (found, _, _), start = attempts[delimiter]
            if found >= max(len(set(wanted.required)), 3):
                break
        padded = delimiter == " " or delimiter + " " in lines[start]
        reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=padded)
        header, end = next(reader), start + reader.line_num
        sample = [row for row in itertools.islice(reader, SEARCHED_ROWS) if not all(map(is_blank, row))]
    except csv.Error as error:
        raise InputError(f"The file is not a table of text: {error}.") from None
    if not sample and len(lines) < 2 * SEARCHED_ROWS:
        raise InputError("The table has no rows.")
    if sample and all(len(row) == len(header) + 1 for row in sample):
        if all(is_blank(row[-1]) for row in sample):
            header = [*header, ""]
        elif len({row[0] for row in sample}) == len(sample):  # R's write.table gives its row names no heading.
            header = ["", *header]
    return _Shape(delimiter, padded, header, end, sample)


def _parsed(source: io.BytesIO, shape: _Shape, types: dict[int, Any], decimal: str) -> pd.DataFrame:
    # One spare column takes a trailing delimiter; anything in it, or past it, is a ragged row.
    width = len(shape.header)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                source,
                sep=shape.delimiter,
                skipinitialspace=shape.padded,
                header=None,
                names=range(width + 1),
                index_col=False,
                dtype=types | {width: "category"},
                decimal=decimal,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                **_EXACT_FLOATS,
            )
    except pd.errors.ParserWarning:
        raise _ragged(shape.lines + 1, shape) from None
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise _ragged(shape.lines + int(line[1]), shape) from None
        if line := re.search(r"EOF inside string starting at row (\d+)", str(error)):
            raise InputError(f"A quote opens in line {shape.lines + int(line[1]) + 1} and never closes.") from None
        raise InputError(f"The file is not a table of text: {error}") from None
    if (extra := ~_blank(frame.pop(width))).any():
        raise _ragged(shape.lines + 1 + int(extra.argmax()), shape)
    return frame


def _ragged(line: int, shape: _Shape) -> InputError:
    return InputError(
        f"Line {line} has more fields than the header's {len(shape.header)}. Put quotes around any value that "
        f"holds the delimiter, {shape.delimiter!r}."
    )


def _blank(column: pd.Series[Any]) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        empty = [is_blank(level) for level in column.cat.categories.tolist()]
        return np.array([*empty, True])[column.cat.codes]
    if column.dtype.kind in "biuf":
        return column.isna().to_numpy()
    return np.array([not (value.strip() if isinstance(value, str | bytes) else pd.notna(value)) for value in column])


def _without_filler(frame: pd.DataFrame, probe: int) -> tuple[pd.DataFrame, list[str]]:
    """Drop empty rows, and footnotes: lines of one field, set off from the table by an empty line or a '#'."""
    lone = np.flatnonzero(_blank(frame[probe])) if probe else np.arange(len(frame))
    for name in frame.columns[1:]:
        lone = lone[_blank(frame[name].iloc[lone])] if lone.size else lone
    if not lone.size:
        return frame, []
    first = frame[0].iloc[lone]
    empty = _blank(first)
    marked = np.array([str(v.decode(errors="ignore") if isinstance(v, bytes) else v)[:1] == "#" for v in first])
    trailing = lone == len(frame) - np.arange(len(lone), 0, -1)
    footnote = trailing & ~empty & np.logical_or.accumulate(trailing & (empty | marked))
    footnote &= footnote.sum() <= _MOST_FOOTNOTES
    return frame.drop(frame.index[lone[empty | footnote]]), footer_note(frame.index[lone[footnote]].tolist(), "line")
