"""`Quantity`: what an estimate measures, and so how its intervals and tests are made."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from ..base.arrays import Array, namespace
from ..base.errors import InputError, one_of
from ..base.labels import Label, Rows

SCALES = ("linear", "log", "logit")


@dataclasses.dataclass(frozen=True)
class Quantity:
    name: str = "estimate"
    scale: str = "linear"  # on which its intervals are made by default
    null: float | None = None  # the value that means no effect
    lowest: float = -math.inf
    highest: float = math.inf
    per_time: bool = False  # The range is that multiple of the row's time, as for a restricted mean.
    is_ratio: bool = False  # Tests may take its logarithm.
    mirrored: bool = False  # It is one minus a ratio, and its log scale is that ratio's.
    better: str | None = None  # which way, where an event is bad
    grows: bool = False  # It is a test's statistic, which grows with the information, and estimates nothing.
    unlike: frozenset[frozenset[Label]] = frozenset()  # pairs of arms that were open to different people

    @classmethod
    def on_scale(
        cls, scale: str, name: str = "estimate", null: float | None = None, better: str | None = None
    ) -> Quantity:
        """A quantity whose range is that of its scale."""
        one_of("scale", scale, SCALES)
        lowest, highest = {"linear": (-math.inf, math.inf), "log": (0.0, math.inf), "logit": (0.0, 1.0)}[scale]
        return cls(name, scale, null, lowest, highest, is_ratio=scale == "log", better=better)

    @property
    def no_effect(self) -> float:
        """The null, or else the usual one for the scale."""
        return self.null if self.null is not None else 1.0 if self.is_ratio else 0.5 if self.scale == "logit" else 0.0

    def limits(self, rows: Rows) -> tuple[Any, Any]:
        """The least and the greatest value that each row could have."""
        unit = np.array(rows.column("time")) if self.per_time else 1.0
        return self.lowest * unit, self.highest * unit

    def checked_scale(self, scale: str | None) -> str:
        """The scale asked for, or else the default one."""
        one_of("scale", scale, (None, *SCALES))
        scale = scale or self.scale
        if scale == "logit" and (self.lowest, self.highest) != (0, 1):
            raise InputError(f"There is no scale 'logit' for the {self.name}: it serves risks, which lie from 0 to 1.")
        if scale == "log" and not self.mirrored and self.null is not None and self.null <= 0:
            raise InputError(
                f"The {self.name} has no log scale: no interval there could reach {self.null:g}, its value "
                'for no effect. Leave scale out, or use "linear".'
            )
        return scale

    def to_scale(self, value: Any, scale: str) -> tuple[Any, Any]:
        """A value on a scale, and the factor by which its standard error is divided there; NaN where it has none."""
        xp = namespace(value)
        value = xp.asarray(value, float)
        if scale == "linear":
            return value, xp.ones(value.shape)
        if scale == "logit":
            mapped, unit = xp.log(value) - xp.log1p(-value), value * (1 - value)
        else:
            mapped, unit = (-xp.log1p(-value), 1 - value) if self.mirrored else (xp.log(value), value)
        return xp.where(unit > 0, mapped, xp.nan), unit

    def from_scale(self, value: Array, scale: str) -> Array:
        xp = namespace(value)
        if scale == "linear":
            return value
        if scale == "logit":
            return 1 / (1 + xp.exp(-value))
        return -xp.expm1(-value) if self.mirrored else xp.exp(value)

    def to_labels(self) -> dict[str, Any]:
        """As a saved study holds it."""
        bounds = [x if math.isfinite(x) else None for x in (self.lowest, self.highest)]
        return {"name": self.name, "scale": self.scale, "null": self.null, "range": [*bounds, self.per_time]}

    @classmethod
    def from_labels(cls, labels: dict[str, Any]) -> Quantity:
        """The inverse of `to_labels`. A study saved by release 0.1.0 has no range."""
        lowest, highest, per_time = labels.get("range", (None, None, False))
        return cls(
            name=labels["name"],
            scale=labels["scale"],
            null=labels["null"],
            lowest=-math.inf if lowest is None else lowest,
            highest=math.inf if highest is None else highest,
            per_time=per_time,
            is_ratio=labels["scale"] == "log",
            mirrored=labels["kind"] == "efficacy",
        )
