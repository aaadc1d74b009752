"""`PlainArray`: an array that an analysis returns, dressed as a `Result` for as long as jaxplat holds it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ..base.labels import Rows
from ..compute.arrays import Array, namespace
from . import summaries
from .flags import Note
from .result import Headline, Result


class PlainArray(Result):
    stored_as = "array"
    stored_arrays = ("value",)
    headline = Headline("mean", "mean", "difference", by_ratio=False)

    def __init__(self, value: Any, batch: tuple[int, ...] = ()) -> None:
        shape = np.shape(value)[len(batch) :]
        flags = np.broadcast_to(np.int32(0), (*batch, math.prod(shape)))
        super().__init__(rows=Rows.of_terms(range(math.prod(shape)) if shape else None), flags=flags, remarks=())
        self.value = value

    @property
    def as_returned(self) -> Any:
        return self.value

    @classmethod
    def rebuild(cls, rows: Rows, arrays: Mapping[str, Array], labels: Mapping[str, Any]) -> Self:
        return cls(arrays["value"], arrays["value"].shape[:1])

    def to_frame(self, *_: Any, **__: Any) -> pd.DataFrame:
        return self.figures_frame(value=self.value)

    def summarize(self, truth: Any, **options: Any) -> summaries.Terms:
        xp = namespace(self.value)
        values = self.value.reshape(len(self.value), -1)
        used = xp.isfinite(values)
        spread = summaries.standard_deviation("sd", values.astype(float), used)
        return summaries.mean("mean", values, used) | spread | summaries.troubles(~used)

    def per_replicate(self, **options: Any) -> np.ndarray:
        return self.value.reshape(len(self.value), -1) * 1.0

    def planned(self, true: Self, caveats: Iterable[Note]) -> Any:
        return self.value
