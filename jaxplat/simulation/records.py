"""What a study keeps of each replicate: plain arrays, and a description that rebuilds the results.

Descriptions and array names are part of the saved format. Add to them, but never change their meaning.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from ..base.labels import Rows
from ..results.plain_array import PlainArray
from ..results.result import Result

Arrays: TypeAlias = dict[str, Any]  # "<result's position>/<field>", and those `OF_THE_TRIAL`
Descriptions: TypeAlias = dict[str, dict[str, Any]]

REPLICATES, SUMMARIES = "replicates", "summaries"  # what a study may keep
OF_THE_TRIAL = ("participants", "events", "duration")
_ADDED_LATER = ("pairs", "profile", "events", "duration")


def record(results: Mapping[str, Result], keep_covariance: bool | None) -> tuple[Arrays, Descriptions]:
    arrays: Arrays = {}
    descriptions: Descriptions = {}
    for position, (name, result) in enumerate(results.items()):
        kept, labels = result.record(keep_covariance)
        arrays |= {f"{position}/{field}": jnp.asarray(x) for field, x in kept.items()}
        descriptions[name] = {"type": result.stored_as}
        if not isinstance(result, PlainArray):
            descriptions[name] |= {
                "columns": list(result.rows.names),
                "rows": as_json(result.rows.labels),
                "labels": {label: as_json(value) for label, value in labels.items()},
                "extras": [field.removeprefix("extras/") for field in kept if field.startswith("extras/")],
            }
    return arrays, descriptions


def rebuild(arrays: Arrays, descriptions: Descriptions) -> dict[str, Result]:
    """The results, each with a leading axis of replicates."""
    results = {}
    for position, (name, description) in enumerate(descriptions.items()):
        kind = Result.kinds[description["type"]]
        own = {key.partition("/")[2]: x for key, x in arrays.items() if key.startswith(f"{position}/")}
        extras = {f"extras/{column}": own.pop(f"extras/{column}") for column in description.get("extras", ())}
        rows = Rows(tuple(description.get("columns", ())), tuple(map(tuple, description.get("rows", ()))))
        for field in kind.stored_arrays if description.get("rows") else ():
            if field not in own or own[field].shape[1:] != (len(rows),):
                raise ValueError(f"{field} of {name!r} is missing or has the wrong shape")
        results[name] = kind.rebuild(rows, own | extras, description.get("labels", {}))
    return results


def same_descriptions(stored: Any, fresh: Any) -> bool:
    """Whether they agree on all that the stored one holds: a later release may add labels."""
    if not isinstance(stored, dict) or list(stored) != list(fresh):
        return False
    trimmed = [
        {**new, "labels": {label: new["labels"].get(label) for label in old.get("labels", ())}}
        if "labels" in new
        else new
        for old, new in zip(stored.values(), fresh.values(), strict=True)
    ]
    return list(stored.values()) == trimmed


def completed(stored: Arrays, shapes: Mapping[str, tuple[tuple[int, ...], Any]]) -> Arrays:
    """A checkpoint's record, with NaN for the arrays that the release which wrote it did not keep."""
    count = len(next(iter(stored.values())))
    added = {name: shape for name, (shape, _) in shapes.items() if name.rpartition("/")[2] in _ADDED_LATER}
    return {name: np.full((count, *shape), np.nan) for name, shape in added.items()} | stored


def same_numbers(stored: Arrays, fresh: Arrays) -> bool:
    """Whether two records agree on all that both hold.

    Flags are left out, since a later release may add some, as is a margin that the first release left as NaN, and
    a chance of being best, which earlier releases worked out in another way for many arms.
    """

    def agree(name: str) -> bool:
        old, new = stored[name], fresh[name]
        if old.shape != new.shape:
            return False
        unknown = np.isnan(old) & name.endswith("/smallest_margin")
        return bool((np.isclose(old, new, 1e-8, 1e-12, equal_nan=True) | unknown).all())

    return all(agree(name) for name in stored if name in fresh and not name.endswith(("/flags", "/probability_best")))


def as_json(label: Any) -> Any:
    if isinstance(label, tuple | list):
        return [as_json(item) for item in label]
    return label if label is None or isinstance(label, str | int | float) else str(label)
