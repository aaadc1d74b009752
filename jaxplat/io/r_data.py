"""R's rds and rda files. The library parses them, and only the wanted columns are converted."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import InputError, shown
from ..base.text import decoded
from .data_sets import typed_table
from .header import Table, Wanted
from .optional import require


def read_r_data(data: bytes, wanted: Wanted) -> Table:
    rdata = require("rdata", "R data")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a missing extension, and of text that stays bytes for `typed_table`
        file = rdata.parser.parse_data(data)
        reader = _Reader(rdata, wanted.encoding or file.extra.encoding or "bytes")
        objects = reader.pairs(file.object) if data.startswith(b"RD") else {"": file.object}
        frames = {name: x for name, x in objects.items() if "data.frame" in reader.attribute(x, "class")}
        if not frames:
            raise InputError("The file does not hold a data frame. Save one with saveRDS or save.")
        headers = {name: reader.names(frame) for name, frame in frames.items()}
        chosen = wanted.choose(headers, "data frame")
        header, vectors = headers[chosen], frames[chosen].value
        places = {name: i for name, i in wanted.glance(header).items() if reader.is_plain(vectors[i])}
        places |= wanted.locate(header)
        if odd := [name for name, i in places.items() if not reader.is_plain(vectors[i])]:
            raise InputError(f"Column {shown(odd[0])} is a list or a matrix, such as a Surv. Give one value per row.")
        read = {name: reader.column(vectors[i]) for name, i in places.items()}
    labels = {name: each for name, (_, each) in read.items() if each}
    return typed_table({name: column for name, (column, _) in read.items()}, labels, wanted)


class _Reader:
    """Takes apart the objects of `rdata.parser`."""

    def __init__(self, rdata: Any, encoding: str) -> None:
        self._rdata, self._encoding = rdata, encoding

    def pairs(self, node: Any) -> dict[str, Any]:
        """R's linked lists hold a workspace's objects, and each object's attributes."""
        found = {}
        while node is not None and node.info.type.name == "LIST":
            found[self._as_name(self._text(_resolved(node.tag).value))] = _resolved(node.value[0])
            node = node.value[1]
        return found

    def attribute(self, vector: Any, name: str) -> list[Any]:
        found = self.pairs(vector.attributes).get(name)
        return [] if found is None else self._values(found).tolist()

    def names(self, frame: Any) -> list[str]:
        return list(map(self._as_name, self.attribute(frame, "names")))

    def is_plain(self, vector: Any) -> bool:
        return vector.info.type.name in ("LGL", "INT", "REAL", "STR") and set(self.attribute(vector, "dim")[1:]) <= {1}

    def column(self, vector: Any) -> tuple[pd.Series[Any], dict[Any, Any]]:
        """The values, and any labels for them."""
        values, classes = self._values(vector), self.attribute(vector, "class")
        if "integer64" in classes:  # bit64 keeps an integer's bits in a double, and its least value means NA.
            values = np.ma.masked_equal(np.asarray(values).view(np.int64), np.iinfo(np.int64).min)
        if values.dtype.kind in "bi":
            column = pd.Series(pd.array(np.ma.getdata(values))).mask(np.ma.getmaskarray(values))
        else:
            column = pd.Series(values, dtype=values.dtype)
        if "factor" in classes:
            levels = dict(enumerate(self.attribute(vector, "levels"), start=1))
            named = {code: level for code, level in levels.items() if level is not None}
            return column.where(column.isin(named)).astype("category"), named
        if "Date" in classes or "POSIXct" in classes:
            seconds = column.to_numpy(float, na_value=np.nan) * (86_400 if "Date" in classes else 1)
            stamps, zone = pd.Series(np.round(seconds * 1e6).astype("datetime64[us]")), self.attribute(vector, "tzone")
            return stamps.dt.tz_localize("UTC").dt.tz_convert(zone[0]) if zone and zone[0] else stamps, {}

        # haven keeps the codes that SPSS declares missing among the values.
        column = column.mask(column.isin(self.attribute(vector, "na_values")))
        if declared := self.attribute(vector, "na_range"):
            column = column.mask(column.between(*declared))
        labels = self.pairs(vector.attributes).get("labels") if "haven_labelled" in classes else None
        if labels is None:
            return column, {}
        return column, dict(zip(self._values(labels).tolist(), self.attribute(labels, "names"), strict=False))

    def _values(self, vector: Any) -> np.ndarray:
        if vector.info.type.name == "STR":
            return np.array([self._text(item) for item in vector.value], object)
        return vector.value

    def _text(self, item: Any) -> Any:
        """Text, bytes where the file does not say what they are, or None for NA."""
        return self._rdata.conversion.convert_char(item, default_encoding=self._encoding)

    def _as_name(self, name: Any) -> str:
        return decoded(name).text if isinstance(name, bytes) else name or ""


def _resolved(node: Any) -> Any:
    return node.referenced_object if node.info.type.name == "REF" else node
