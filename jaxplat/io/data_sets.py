"""Typed data sets: Parquet, SAS, Stata, SPSS and R's rds."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base import limits
from ..base.errors import InputError
from .header import Table, Wanted
from .optional import require


def read_parquet(data: bytes, wanted: Wanted) -> Table:
    file = require("pyarrow.parquet", "Parquet").ParquetFile(io.BytesIO(data))
    limits.check(file.metadata.num_rows, limits.ROWS, "rows")
    names = _names(file.schema_arrow.names, wanted)
    return _table(file.read(list(set(names.values()))).to_pandas(ignore_metadata=True), names)


def read_with_readstat(reader: str, data: bytes, wanted: Wanted) -> Table:
    """`reader` is the name of a pyreadstat function."""
    read = getattr(require("pyreadstat", "a SAS, Stata or SPSS file"), reader)
    about = read(io.BytesIO(data), metadataonly=True)[1]
    limits.check(about.number_rows or 0, limits.ROWS, "rows")
    names = _names(about.column_names, wanted)
    options = {"usecols": list(set(names.values())), "row_limit": limits.ROWS + 1}
    try:
        frame, about = read(io.BytesIO(data), **options)
    except UnicodeDecodeError:  # A transport file does not record its encoding.
        frame, about = read(io.BytesIO(data), encoding="WINDOWS-1252", **options)
    if reader == "read_xport" and (len(data) % 80 or data.count(b"HEADER RECORD*******MEMB") > 1):
        raise InputError("The transport file is cut short, or holds several data sets. Export the one data set again.")
    return _table(frame, names, about.variable_value_labels)


def read_rds(data: bytes, wanted: Wanted) -> Table:
    rdata = require("rdata", "an rds file")

    def numbers(values: Any) -> np.ndarray:
        return np.ma.filled(np.ma.asarray(values, float), np.nan)

    def labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
        """haven's value labels, as a factor."""
        codes: Any = attributes.get("labels")
        if not hasattr(codes, "dims"):
            return values
        return with_labels(pd.Series(values), dict(zip(codes.values, codes[codes.dims[0]].values, strict=True))).array

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda values, _: pd.to_datetime(numbers(values), unit="D"),
        "POSIXct": lambda values, _: pd.to_datetime(numbers(values), unit="s"),
        "haven_labelled": labelled,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes, such as a tibble's, that add nothing to a data frame
        frame = rdata.conversion.convert(rdata.parser.parse_data(data, extension=".rds"), classes)
    if not isinstance(frame, pd.DataFrame):
        raise InputError("The rds file does not hold a data frame. Save one with saveRDS.")
    return _table(frame, _names(list(frame.columns), wanted))


def with_labels(column: pd.Series[Any], labels: Mapping[Any, Any]) -> pd.Series[Any]:
    """Codes replaced by their value labels, in the codes' order. A code with no label stays."""
    codes, found = pd.factorize(column, sort=True)
    recode, names = pd.factorize(np.array([str(labels[code]) if code in labels else code for code in found], object))
    return pd.Series(pd.Categorical.from_codes(np.append(recode, -1)[codes], names), column.index, name=column.name)


def _names(present: Sequence[str], wanted: Wanted) -> dict[str, str]:
    return {name: present[i] for name, i in wanted.locate(present).items()}


def _table(frame: pd.DataFrame, names: dict[str, str], labels: Mapping[str, Any] | None = None) -> Table:
    limits.check(len(frame), limits.ROWS, "rows")
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    columns = pd.DataFrame({name: frame[stored] for name, stored in names.items()})
    return Table(
        columns, value_labels={n: labels[stored] for n, stored in names.items() if labels and stored in labels}
    )
