"""Labels: their order, their integer codes, and the label columns of a result."""

from __future__ import annotations

import dataclasses
import decimal
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from .errors import InputError, listing, shown, unknown

Label: TypeAlias = Hashable


def plain(label: Any) -> Any:
    """A NumPy scalar, or a decimal, as the Python value it holds."""
    if isinstance(label, decimal.Decimal):
        return int(label) if label.is_finite() and label == label.to_integral_value() else float(label)
    return label.item() if isinstance(label, np.generic) else label


def as_list(value: Any) -> list[Any]:
    """None as no labels, one label as a list of one, and any collection as a list."""
    if value is None:
        return []
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        return [plain(value)]
    return [plain(item) for item in value]


def natural_key(label: Any) -> tuple[Any, ...]:
    """Sorts numbers by value, and V2 before V10."""
    if isinstance(label, Real):
        return (0, label)
    parts = re.split(r"([0-9]{1,18})", str(label).casefold())
    return (1, [int(part) if i % 2 else part for i, part in enumerate(parts)], str(label))


def encode(column: pd.Series[Any]) -> tuple[np.ndarray, tuple[Label, ...]]:
    """Codes (-1 where missing) and the labels that occur, in categorical or else natural order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, used = renumbered(column.array.codes, len(column.dtype.categories))
        return codes, tuple(map(plain, np.array(column.dtype.categories, object)[used].tolist()))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy()
        if (low := int(values.min())) >= 0 and (high := int(values.max())) < 10_000:  # Hashing is several times slower.
            codes, used = renumbered(values - low if low else values, high - low + 1)
            return codes, tuple((used + low).tolist())
    try:
        codes, found = factorize_objects(column.to_numpy()) if column.dtype == object else pd.factorize(column)
    except TypeError:
        raise InputError(f"Column {shown(column.name)} holds lists or other values that are not labels.") from None
    labels = [plain(label) for label in found.tolist()]
    # Order matters only for labels that people read; a column of identifiers would sort slowly.
    if len(labels) > 5000:
        return codes.astype(np.int32), tuple(labels)
    order = sorted(range(len(labels)), key=lambda i: natural_key(labels[i]))
    recode = np.append(np.argsort(order), -1).astype(np.int32)
    return recode.take(codes), tuple(labels[i] for i in order)


def factorize_objects(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Text usually repeats a few objects, and hashing their addresses is much quicker than hashing the text."""
    address = np.frombuffer(values.tobytes(), np.intp)
    if len(pd.unique(address[:1000])) > 500:
        return pd.factorize(values)
    codes, distinct = pd.factorize(address, size_hint=64)
    example = np.empty(len(distinct), np.intp)
    example[codes] = np.arange(len(codes))
    recode, found = pd.factorize(values[example])
    return recode.take(codes), found


def renumbered(codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Codes below `size` with the unused ones squeezed out (-1 stays), and those that are used."""
    occurs = np.zeros(size + 1, bool)
    occurs[codes[:: 1 + len(codes) // 1000]] = True  # Usually a sample shows that all are.
    if not occurs[:-1].all():
        occurs[codes] = True
    used = np.flatnonzero(occurs[:-1])
    if len(used) == size:
        return codes.astype(np.int32), used
    return np.append(np.cumsum(occurs[:-1]) - 1, -1).astype(np.int32).take(codes), used


def position(what: str, label: Any, labels: Sequence[Label]) -> int:
    """Where `label` stands among `labels`, or an error that lists them."""
    try:
        return labels.index(plain(label))
    except (ValueError, TypeError):
        raise unknown(what, label, labels) from None


def folded(label: Any) -> Any:
    """What remains of a label when case, spacing and the spelling of a number are ignored."""
    text = " ".join(str(label).split()).casefold()
    return float(text) if re.fullmatch(r"[+-]?[0-9]{1,15}(\.[0-9]*)?", text) else text


def as_typed(text: Any, labels: Iterable[Label]) -> Any:
    """The label that someone means by typing `text`, so that "0" finds 0.0; else `text` itself."""
    labels = list(labels)
    matches = [label for label in labels if folded(label) == folded(text)]
    return matches[0] if text not in labels and len(matches) == 1 else text


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rows:
    """The label columns of a result: hashable, so that they can be a pytree's static data."""

    names: tuple[str, ...]
    labels: tuple[tuple[Label, ...], ...]

    @classmethod
    def of_terms(cls, terms: Iterable[Label] | None) -> Rows:
        """The rows of a function's output: one `term` each, or a single unlabelled row for a scalar."""
        return cls((), ((),)) if terms is None else cls(("term",), tuple((term,) for term in terms))

    def __len__(self) -> int:
        return len(self.labels)

    def column(self, name: str) -> list[Any]:
        at = position("label column", name, self.names)
        return [row[at] for row in self.labels]

    def levels(self, name: str) -> list[Any]:
        return list(dict.fromkeys(self.column(name)))

    def take(self, indices: Iterable[int]) -> Rows:
        return Rows(self.names, tuple(self.labels[i] for i in indices))

    def find(self, wanted: Mapping[str, Any]) -> np.ndarray:
        """Indices of the rows that have one of the wanted labels in each named column."""
        keep = np.ones(len(self), bool)
        for name, choice in wanted.items():
            levels = self.levels(name)
            chosen = {levels[position(name, label, levels)] for label in as_list(choice)}
            keep &= [label in chosen for label in self.column(name)]
        if not keep.any():
            raise InputError(f"No row has all of {dict(wanted)}.")
        return np.flatnonzero(keep)

    def by_arm(self) -> tuple[Rows, list[dict[Label, int]]]:
        """The distinct labels other than the arm (time, `by` level), and each one's row per arm."""
        if "arm" not in self.names or "versus" in self.names:
            raise InputError("This needs an estimate with one row per arm, such as relative_risk returns.")
        at = self.names.index("arm")
        groups: dict[tuple[Label, ...], dict[Label, int]] = {}
        for i, row in enumerate(self.labels):
            groups.setdefault(row[:at] + row[at + 1 :], {})[row[at]] = i
        return Rows(self.names[:at] + self.names[at + 1 :], tuple(groups)), list(groups.values())

    def describe(self, index: int | np.integer) -> str:
        pairs = zip(self.names, self.labels[index], strict=True)
        return " ".join(f"{name} {shown(label)}" for name, label in pairs if label is not None) or "the result"

    def named(self, indices: Iterable[int]) -> str:
        """The first few of some rows."""
        return listing([self.describe(i) for i in indices], 4, quote=False)

    def to_frame(self, batch: tuple[int, ...] = ()) -> pd.DataFrame:
        """The labels; repeated under a `replicate` column for results with a `batch` shape."""
        frame = pd.DataFrame({name: self.column(name) for name in self.names}, index=pd.RangeIndex(len(self)))
        if batch:
            count = int(np.prod(batch))
            frame = frame.take(np.tile(np.arange(len(self)), count)).reset_index(drop=True)
            frame.insert(0, "replicate", np.repeat(np.arange(count), len(self)))
        return frame


def with_dotted_keys(nested: Mapping[Any, Any], before: str = "") -> dict[str, Any]:
    """Plain dicts within a dict, as one."""
    flat: dict[str, Any] = {}
    for key, item in nested.items():
        flat |= with_dotted_keys(item, f"{before}{key}.") if isinstance(item, dict) else {f"{before}{key}": item}
    return flat
