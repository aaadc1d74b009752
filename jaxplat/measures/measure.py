"""`Measure`: weighted atoms, the argument of every estimand."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import numpy as np
import pandas as pd

from ..base import limits
from ..base.arrays import Array, float64, namespace, pytree
from ..base.columns import cluster_codes, frequencies, require_columns
from ..base.errors import InputError, shown, unknown
from ..base.labels import Label, as_list, encode, position

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_FEW_VALUES = 64
_reads: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("reads", default=None)


@contextlib.contextmanager
def recording_reads() -> Iterator[set[str]]:
    """Collect the columns that an estimand reads directly. Only those can go around the weights."""
    names: set[str] = set()
    token = _reads.set(names)
    try:
        yield names
    finally:
        _reads.reset(token)


def record_read(name: str) -> None:
    if (names := _reads.get()) is not None:
        names.add(name)


@dataclasses.dataclass(frozen=True)
class Schema:
    """What is known of a measure's columns without looking at them."""

    labels: tuple[tuple[str, tuple[Label, ...]], ...] = ()  # columns that hold codes into these labels
    values: tuple[tuple[str, tuple[Label, ...]], ...] = ()  # the values of whole-number columns with few
    incomplete: tuple[str, ...] = ()  # columns with missing values
    causes: tuple[Label, ...] = ()  # the user's names for event codes 1, 2, ..., where risks compete
    horizon: float = math.inf
    in_time_order: bool = False
    follow_up_problem: str = ""


class LabelColumn:
    """A column of labels. It compares with `==`, `!=` and `isin`, and refuses an unknown label."""

    def __init__(self, name: str, codes: Int[Array, " atom"], labels: tuple[Label, ...]) -> None:
        self.name, self.codes, self.labels = name, codes, labels

    def isin(self, labels: Any) -> Array:
        wanted = np.zeros(len(self.labels) + 1, bool)  # the last place serves the missing code, -1
        wanted[[position(f"{self.name} label", label, self.labels) for label in as_list(labels)]] = True
        return namespace(self.codes).asarray(wanted)[self.codes]

    def __eq__(self, label: object) -> Array:
        return self.codes == position(f"{self.name} label", label, self.labels)

    def __ne__(self, label: object) -> Array:
        return ~(self == label) & (self.codes >= 0)

    def _not_numbers(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"Column {shown(self.name)} holds labels, not numbers. Compare it with ==, != or .isin().")

    __array__ = __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _not_numbers
    __truediv__ = __pow__ = __lt__ = __le__ = __gt__ = __ge__ = _not_numbers


@pytree("schema")
class Measure:
    """Atoms with weights. An estimand is a JAX function of one.

    >>> P = Measure.from_frame(pd.DataFrame({"y": [1.0, 2.0, 6.0], "arm": ["a", "b", "b"]}))
    >>> float(P.mean(P["y"])), float(P.given(arm="b").mean(P["y"]))
    (3.0, 4.0)
    """

    _columns: dict[str, Array]
    mass: Float[Array, " atom"]  # participants per atom: the weights before they are scaled to sum to one
    schema: Schema = Schema()
    time_order: Int[Array, " atom"] | None = None
    clusters: Int[Array, " atom"] | None = None

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, *, counts: str | None = None, cluster: str | None = None) -> Measure:
        """The empirical measure of a table.

        Args:
            frame: One row per participant. Text and categorical columns become label columns.
            counts: A column of frequencies, for a table with one row per group.
            cluster: A column naming each row's cluster. Influence is summed within clusters.
        """
        require_columns(frame, [name for name in (counts, cluster) if name is not None])
        require_columns(frame, list(frame.columns))
        limits.check(len(frame), limits.ROWS, "rows")
        columns, labels, incomplete = {}, [], []
        for key, column in frame.items():
            name = str(key)
            if key == cluster:
                continue
            if missing := column.isna().any():
                incomplete.append(name)
            if column.dtype.kind in "biuf":
                dtype = np.float64 if missing or column.dtype.kind == "f" else np.int64
                dtype = bool if column.dtype.kind == "b" and not missing else dtype  # type: ignore[assignment]
                columns[name] = column.to_numpy(dtype, copy=True, **({"na_value": np.nan} if missing else {}))  # type: ignore[call-overload]
            else:
                columns[name], levels = encode(column)
                labels.append((name, levels))
        values = [(name, few) for name in columns if name not in dict(labels) and (few := _few_values(columns[name]))]
        problem = _follow_up_problem(columns, dict(labels))
        return cls(
            columns,
            np.ones(len(frame)) if counts is None else frequencies(frame[counts]),
            Schema(tuple(labels), tuple(values), tuple(incomplete), follow_up_problem=problem),
            clusters=None if cluster is None else cluster_codes(frame[cluster]),
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns."""
        return tuple(self._columns)

    @property
    def horizon(self) -> float:
        """The time through which follow-up is known. Anyone followed longer shows as censored just after it."""
        return self.schema.horizon

    @property
    def weights(self) -> Float[Array, " atom"]:
        """The atoms' weights, which sum to one."""
        record_read("")
        return self.mass / self.mass.sum()

    def __getitem__(self, name: str) -> Any:
        if name not in self._columns:
            raise unknown("column", name, self._columns)
        record_read(name)
        column = self._columns[name]
        if (labels := dict(self.schema.labels).get(name)) is not None:
            return LabelColumn(name, column, labels)
        # JAX would promote a narrow integer to float32.
        return column.astype(np.int64) if column.dtype.kind == "i" else column

    @float64
    def mean(self, values: Any) -> Array:
        """The weighted mean of `values`, whose first axis runs over the atoms."""
        if isinstance(values, str):
            values = self[values]
        values = self._per_atom(values, "P.mean")
        xp = namespace(values, self.mass)
        # An atom outside a condition may hold NaN, which a zero weight would not silence.
        counted = (self.mass > 0).reshape((-1,) + (1,) * (values.ndim - 1))
        return xp.tensordot(self.mass, xp.where(counted, values, 0).astype(np.float64), 1) / self.mass.sum()

    @float64
    def prob(self, mask: Any = None, /, **labels: Any) -> Array:
        """The probability of a mask, or of labels given by keyword."""
        return self.mean(self._mask(mask, labels))

    @float64
    def given(self, mask: Any = None, /, **labels: Any) -> Measure:
        """The measure conditional on a mask, or on labels given by keyword; a list means any of them."""
        mask = self._mask(mask, labels)
        return dataclasses.replace(self, mass=namespace(mask, self.mass).where(mask, self.mass, 0.0))

    def _per_atom(self, values: Any, caller: str) -> Array:
        if not isinstance(values, jax.Array):
            values = np.asarray(values)
        if values.shape[:1] != self.mass.shape:
            raise InputError(
                f"{caller} needs one value per atom, shape {self.mass.shape}, but got "
                f"{'a scalar' if values.ndim == 0 else values.shape}. Build it from columns, such as P['y']."
            )
        return values

    def _mask(self, mask: Any, labels: Mapping[str, Any]) -> Array:
        if mask is None and not labels:
            raise InputError("Give a mask, or labels by keyword.")
        result = np.ones(self.mass.shape, bool) if mask is None else self._per_atom(mask, "A mask")
        if result.dtype != bool or result.ndim != 1:
            raise InputError("A mask must hold one true or false value per atom, such as P['y'] > 0.")
        for name, wanted in labels.items():
            column = self[name]
            if isinstance(column, LabelColumn):
                result = result & column.isin(wanted)
                continue
            known = dict(self.schema.values).get(name)
            for value in as_list(wanted):
                if known is not None:
                    position(f"{name} value", value, known)
                elif isinstance(value, str):
                    raise InputError(f"Column {shown(name)} holds numbers, so it has no label {shown(value)}.")
            result = result & (column[:, None] == np.asarray(as_list(wanted))).any(axis=1)
        return result

    def __repr__(self) -> str:
        return f"Measure({self.mass.shape[-1]:,} atoms; columns {', '.join(self.columns)})"


def raw_columns(P: Measure) -> dict[str, Array]:
    """The stored arrays, for code in this package that is known to respect the weights."""
    return P._columns


def with_time_order(P: Measure) -> Measure:
    """`P` with its follow-up order worked out once, on the host where it can be: NumPy sorts far faster."""
    if P.schema.in_time_order or P.time_order is not None or not {"time", "event"} <= set(P.columns):
        return P
    time, event = P._columns["time"], P._columns["event"]
    return dataclasses.replace(P, time_order=namespace(time, event).lexsort((event == 0, time)))


def _few_values(column: np.ndarray) -> tuple[Label, ...]:
    if column.dtype == bool:
        return (False, True)
    if len(pd.unique(column[:1000])) > _FEW_VALUES:
        return ()
    values = np.sort(pd.unique(column))
    return tuple(values.tolist()) if len(values) <= _FEW_VALUES and (values == np.round(values)).all() else ()


def _follow_up_problem(columns: Mapping[str, np.ndarray], labels: Mapping[str, Any]) -> str:
    for name in ("time", "event"):
        if name in labels:
            return f"Column '{name}' holds labels; a survival curve needs numbers."
        if name in columns and (bad := np.flatnonzero(~(np.isfinite(columns[name]) & (columns[name] >= 0)))).size:
            return f"Column '{name}' is missing, negative or infinite in {bad.size:,} rows, first at position {bad[0]}."
    return ""
