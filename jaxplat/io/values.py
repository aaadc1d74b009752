"""A file's cells as numbers and labels. Where a cell can be read two ways, it is refused or noted."""

from __future__ import annotations

import collections
import re
import string
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base.columns import refuse
from ..base.errors import InputError, listing, shown
from ..base.labels import Label, folded, natural_key, plain, renumbered

# How R, SAS, Stata, databases and spreadsheets write a missing value.
_TAGGED = frozenset(f".{tag}" for tag in string.ascii_lowercase + "_")
MISSING = frozenset({"na", "n/a", "nan", "null", "#n/a", "<na>", ".", "none", "-", "?"}) | _TAGGED
PERHAPS_A_LEVEL = frozenset({"none", "-"})
SPREADSHEET_ERRORS = ("#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
_NEVER_A_LEVEL = MISSING - PERHAPS_A_LEVEL
_MOST_TIDIED = 5_000
_GROUPING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{2,3}})*[{mark}]\d{{3}}(\D\d*)?") for mark in ".,"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|[+-]?inf(inity)?")
_WHOLE = re.compile(r"(-?(?:0|[1-9][0-9]{0,14}))(?:\.0+|,0{1,2})?")
_FRACTION = re.compile(r"-?(0|[1-9][0-9]{0,14})\.[0-9]{1,15}")
_NARROWED = {0x2212: 0x2D, **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}}  # a minus sign; full-width forms
_OTHER_MARK = {".": ",", ",": "."}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these numbers prove. 1,234 and 1.234 prove neither."""
    marks = set()
    for cell in cells:
        text = _GROUPING.sub("", cell.strip())
        if re.fullmatch(r"[+-]?[\d.,]*[.,]\d+([eE][+-]?\d+)?", text) and not _EITHER.fullmatch(text):
            last = max(".,", key=text.rfind)
            marks.add(last if text.count(last) == 1 else _OTHER_MARK[last])
    return marks


def as_numbers(column: pd.Series[Any], decimal: str | None, delimiter: str, missing: Collection[str]) -> pd.Series[Any]:
    if column.dtype.kind != "O":
        codes_for_missing = [code for code in map(folded, missing) if isinstance(code, float)]
        return column.mask(column.isin(codes_for_missing)) if codes_for_missing else column
    codes, values = _factorized(column)
    texts = {
        i: _GROUPING.sub("", value.translate(_NARROWED).strip().casefold())
        for i, value in enumerate(values)
        if isinstance(value, str)
    }
    mark = decimal or _decimal_mark(column, codes, texts, delimiter)
    absent = {"", *MISSING, *map(folded, missing)}
    numbers, bad = np.full(len(values) + 1, np.nan), np.zeros(len(values) + 1, bool)
    for i, value in enumerate(values):
        text = texts.get(i, str(value))
        if i in texts and _GROUPED[_OTHER_MARK[mark]].fullmatch(text):
            text = text.replace(_OTHER_MARK[mark], "")
        if text not in absent:
            bad[i] = i in texts and _OTHER_MARK[mark] in text
            text = text.replace(",", ".")
            bad[i] |= not _NUMBER.fullmatch(text)
            numbers[i] = np.nan if bad[i] or float(text) in absent else float(text)
    refuse(column, bad[codes], "is not a number", f"Correct those values; the decimal mark is taken as {mark!r}.")
    return pd.Series(numbers[codes], column.index, name=column.name)


def _decimal_mark(column: pd.Series[Any], codes: np.ndarray, texts: dict[int, str], delimiter: str) -> str:
    proofs = {".": 0, ",": 0}
    for text in texts.values():
        for mark in decimal_marks([text]):
            proofs[mark] += 1
    if any(proofs.values()):
        return max(proofs, key=lambda mark: proofs[mark])
    either = {i: text for i, text in texts.items() if _EITHER.fullmatch(text)}
    # Points group thousands only where commas are decimal marks, which rules out a comma-separated file.
    point_is_decimal = delimiter == "," or (delimiter != ";" and not any(text.isdigit() for text in texts.values()))
    doubtful = [i for i, text in either.items() if "," in text or not point_is_decimal]
    refuse(
        column,
        np.isin(codes, doubtful),
        "has a number that could be read two ways, as thousands or as a decimal,",
        'Name the decimal mark with decimal="." or decimal="," (--decimal).',
    )
    return "."


def as_labels(
    column: pd.Series[Any], missing: Collection[str], *, keep_order: bool, named: Collection[Any] = ()
) -> tuple[pd.Series[Any], list[str]]:
    """Labels with their spellings merged. `named` are those that the user has given, so they are not missing."""
    codes, values = _factorized(column)
    if len(values) > _MOST_TIDIED:
        return column, []  # The trial's own checks refuse this, or it is a column of identifiers.

    def rows_of(i: int) -> int:
        return int(np.count_nonzero(codes == i))

    absent, notes = {"", *map(folded, missing)}, []
    tidy = {i: _tidy(values[i]) for i in renumbered(codes, len(values))[1].tolist()}
    tidy = {i: label for i, label in tidy.items() if folded(label) not in absent}

    given = set(map(folded, named))
    doubtful = {i for i, label in tidy.items() if folded(label) in MISSING - given}
    numbers = _as_numeric_labels({i: label for i, label in tidy.items() if i not in doubtful})
    if numbers and not named and all(folded(tidy[i]) in _NEVER_A_LEVEL for i in doubtful):
        tidy = numbers  # Among numbers, NA is how R writes a missing value.
    elif numbers and not doubtful:
        tidy = numbers
    elif doubtful:
        words = listing(dict.fromkeys(tidy[i] for i in doubtful))
        notes.append(
            f"In column {shown(column.name)}, {words} was read as a label ({sum(map(rows_of, doubtful)):,} rows). "
            "If it means missing, say so with na_values= (--na-values)."
        )

    groups = collections.defaultdict(list)
    for i, label in tidy.items():
        groups[label.translate(_NARROWED).casefold() if isinstance(label, str) else label].append(i)
    spelt = {}
    for members in groups.values():
        label = tidy[max(members, key=lambda i: (tidy[i] in named, len(members) > 1 and rows_of(i)))]
        spelt[label] = members
        if len(members) > 1 and isinstance(label, str):
            notes.append(
                f"In column {shown(column.name)}, {listing([values[i] for i in members])} differ only in case or "
                f"spacing, and were read as one label, {shown(label)}."
            )
    labels = list(spelt) if keep_order else sorted(spelt, key=natural_key)
    recode = np.full(len(values) + 1, -1, np.int16)
    for code, label in enumerate(labels):
        recode[spelt[label]] = code
    result = pd.Categorical.from_codes(recode.take(codes), pd.Index(labels, dtype=object), validate=False)
    return pd.Series(result, column.index, name=column.name), notes


def as_codes(column: pd.Series[Any], missing: Collection[str], named: Collection[Any] = ()) -> pd.Series[Any]:
    """Event codes, dates or identifiers: trimmed, with every spelling of missing as missing."""
    if column.dtype.kind != "O":
        return as_numbers(column, None, "", missing)
    codes, values = _factorized(column)
    absent = {"", *MISSING, *map(folded, missing)} - set(map(folded, named))
    tidy = [None if folded(label) in absent else label for label in map(_tidy, values)]
    tidy = [int(m[1]) if isinstance(x, str) and "," in x and (m := _WHOLE.fullmatch(x)) else x for x in tidy]
    recode, labels = pd.factorize(np.array([*tidy, None], object))
    result = pd.Categorical.from_codes(recode[codes], pd.Index(labels, dtype=object), validate=False)
    return pd.Series(result, column.index, name=column.name)


def with_labels(column: pd.Series[Any], labels: Mapping[Any, Any]) -> pd.Series[Any]:
    """Codes replaced by their value labels, in the codes' order. A code with no label stays."""
    codes, found = pd.factorize(column, sort=True)
    recode, names = pd.factorize(np.array([str(labels[code]) if code in labels else code for code in found], object))
    return pd.Series(pd.Categorical.from_codes(np.append(recode, -1)[codes], names), column.index, name=column.name)


def shared_label_notes(column: pd.Series[Any], labels: Mapping[Any, Any]) -> list[str]:
    codes_of = collections.defaultdict(list)
    for code in column.dropna().unique().tolist():
        codes_of[labels.get(code)].append(_tidy(code))
    return [
        f"In column {shown(column.name)}, the codes {listing(sorted(codes))} share the label {shown(label)}, and were "
        "read as one. If they differ, give each its own label."
        for label, codes in codes_of.items()
        if label is not None and len(codes) > 1
    ]


def _factorized(column: pd.Series[Any]) -> tuple[np.ndarray, list[Any]]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories.tolist()
    try:
        codes, found = pd.factorize(column)
    except TypeError:
        raise InputError(f"Column {shown(column.name)} holds lists or tables; give one value per row.") from None
    return codes, [plain(value) for value in found.tolist()]


def _tidy(value: Any) -> Label:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if not isinstance(value, str):
        return value if isinstance(value, int | float) else str(value).removesuffix(" 00:00:00")
    return " ".join(unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", value)).split())


def _as_numeric_labels(labels: dict[int, Label]) -> dict[int, Label] | None:
    """The labels as numbers, if all are. 007 stays text, as do 1.1 and 1.10 together."""
    numbers: dict[int, Label] = {}
    for i, label in labels.items():
        if not isinstance(label, str):
            numbers[i] = label
        elif whole := _WHOLE.fullmatch(label):
            numbers[i] = int(whole[1])
        elif _FRACTION.fullmatch(label):
            numbers[i] = float(label)
        else:
            return None
    fractions = [i for i, number in numbers.items() if isinstance(number, float)]
    return numbers if len({numbers[i] for i in fractions}) == len({str(labels[i]) for i in fractions}) else None
