"""A design as arrays, and the hazard arithmetic that its sampler and its population share."""

from __future__ import annotations

import dataclasses
import functools
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Array, namespace
from ..measures.measure import Schema
from ..trials.cells import Cells
from ..trials.trial import Protocol
from .spec import sizes_in

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_NEVER = 1e300  # in place of infinity, which would make NaN of a product with zero


def look_up(table: np.ndarray, codes: Array) -> Array:
    """`table[codes]`. For a short table a chain of selections vectorizes, where a gather would not."""
    xp = namespace(codes)
    if (table == table[0]).all():
        return table[0]
    if xp is np or len(table) > 12:
        return xp.asarray(table)[codes]
    return functools.reduce(
        lambda rest, i: xp.where(codes >= i, table[i], rest), np.flatnonzero(np.diff(table)) + 1, table[0]
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Steps:
    """A piecewise-constant function of time for each of several groups, padded to equal length."""

    starts: Float[Array, "group piece"]
    levels: Float[Array, "group piece"]

    @classmethod
    def of(cls, groups: Sequence[tuple[Sequence[float], Sequence[float]]]) -> Steps:
        changes = [
            [(s, v) for i, (s, v) in enumerate(zip([0.0, *b], r, strict=True)) if not i or v != r[i - 1]]
            for b, r in groups
        ]
        most = max(map(len, changes))
        padded = np.array([pieces + [(_NEVER, 0.0)] * (most - len(pieces)) for pieces in changes])
        return cls(padded[..., 0], padded[..., 1])

    @property
    def ends(self) -> Float[Array, "group piece"]:
        return np.column_stack([self.starts[:, 1:], np.full(len(self.starts), _NEVER)])

    def integral(self, group: Array, time: Array) -> Array:
        xp = namespace(group, time)
        pieces = zip(self.starts.T, self.ends.T, self.levels.T, strict=True)
        return sum(
            look_up(level, group) * xp.maximum(xp.minimum(time, look_up(end, group)) - look_up(start, group), 0.0)
            for start, end, level in pieces
        )

    def time_of(self, group: Array, integral: Array) -> Array:
        """When the integral is reached; infinity if never."""
        xp = namespace(group, integral)
        with np.errstate(divide="ignore", over="ignore"):
            areas = (self.ends - self.starts) * self.levels
            before = np.column_stack([np.zeros(len(areas)), np.cumsum(areas[:, :-1], axis=1)])
            pace = 1 / self.levels
        time = np.inf
        for start, reached, per_unit in zip(self.starts.T, before.T, pace.T, strict=True):
            excess = integral - look_up(np.minimum(reached, _NEVER), group)
            time = xp.where(excess > 0, look_up(start, group) + excess * look_up(per_unit, group), time)
        return xp.where(integral > 0, time, 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Arm 0 is the control. For a binary outcome the hazards are risks, and their ratios relative risks."""

    protocol: Protocol
    sizes: Int[Array, "arm window"]
    start: Float[Array, " window"]
    end: Float[Array, " window"]
    mix: Float[Array, "window stratum"]
    baseline: Steps  # by stratum
    waning: Steps  # by arm, in time since enrollment
    ratio: Float[Array, "arm window"]  # multiplies `waning`
    competing_rate: Float[Array, " stratum"]
    competing_ratio: Float[Array, " arm"]
    dropout_end: Float[Array, " stratum"]  # of a uniform dropout time; infinite for none
    dropout_rate: Float[Array, " stratum"]
    calendar: bool
    randomized: bool
    cut: float
    target_events: int | None

    def cumulative_hazard(self, arm: int, window: int, stratum: Array, entry: Array, time: Array) -> Array:
        """Of the event of interest, from enrollment to `time` after it."""
        origin = entry if self.calendar else 0 * entry
        return self.ratio[arm, window] * sum(
            level
            * (
                self.baseline.integral(stratum, origin + np.minimum(time, end))
                - self.baseline.integral(stratum, origin + np.minimum(time, start))
            )
            for start, end, level in zip(
                self.waning.starts[arm], self.waning.ends[arm], self.waning.levels[arm], strict=True
            )
        )


@functools.lru_cache(maxsize=64)
def model_of(spec: str) -> Model:
    """The model of a design's normalized fields, given as JSON."""
    fields = json.loads(spec)
    windows, binary = fields["windows"], fields["outcome"] == "binary"
    arms: list[dict[str, Any]] = [{}, *fields["arms"].values()]
    strata = list(fields["strata"].values())
    sizes = np.array([[w["control_size"], *(sizes_in(w).get(arm, 0) for arm in fields["arms"])] for w in windows]).T
    mix = np.array([[w["strata"].get(name, 0.0) for name in fields["strata"]] for w in windows])
    dropout = [stratum.get("dropout", fields.get("dropout", {})) for stratum in strata]
    competing = np.array([stratum.get("competing_rate", 0.0) for stratum in strata])

    def constant_ratio(arm: dict[str, Any]) -> float:
        return 1.0 if "breaks" in arm else arm.get("relative_risk" if binary else "hazard_ratio", 1.0)

    labels = tuple(w.get("name", number) for number, w in enumerate(windows, start=1))
    cells = Cells(labels, "window", (("stratum", tuple(fields["strata"])),), tuple((z,) for z in range(len(strata))))
    causes = (1, 2) if competing.any() else ()
    schema = Schema(values=(("event", (0, *(causes or (1,)))),), causes=causes)
    schedule = tuple(map(tuple, (sizes[1:] > 0).tolist()))
    return Model(
        Protocol(tuple(fields["arms"]), (fields["control"],), cells, schedule, True, binary, schema=schema),
        sizes,
        np.array([w["start"] for w in windows]),
        np.array([w["end"] for w in windows]),
        mix / mix.sum(axis=1, keepdims=True),
        Steps.of([(z.get("breaks", []), z.get("rates", [z.get("risk", 0.0)])) for z in strata]),
        Steps.of([(arm["breaks"], arm["hazard_ratio"]) if "breaks" in arm else ([], [1.0]) for arm in arms]),
        np.array([arm.get("by_window", [constant_ratio(arm)] * len(windows)) for arm in arms]),
        competing,
        np.array([arm.get("competing_hazard_ratio", 1.0) for arm in arms]),
        np.array([rule.get("uniform", np.inf) for rule in dropout]),
        np.array([rule.get("rate", 0.0) for rule in dropout]),
        fields["clock"] == "calendar",
        fields["allocation"] == "randomized",
        fields.get("cut", np.inf),
        fields.get("target_events"),
    )
