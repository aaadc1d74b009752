"""What a study keeps of each replicate: plain arrays, and a description that rebuilds the results.

Descriptions and array names are part of the saved format. Add to them, but never change their meaning.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array
from ..base.labels import Rows
from ..estimates.estimate import Estimate
from ..inference.hypothesis import HypothesisTest
from ..inference.noninferiority.result import NoninferiorityTest

Arrays: TypeAlias = dict[str, Array]  # "<result's position>/<field>", and "participants"
Descriptions: TypeAlias = dict[str, dict[str, Any]]

SMALL_COVARIANCE = 32  # rows up to which a covariance is kept unasked
_TEST_FIELDS = ("statistic", "p_value", "reject", "flags")
_KINDS: dict[str, tuple[type, tuple[str, ...], tuple[str, ...]]] = {  # the class, its arrays and its labels
    "estimate": (Estimate, ("value", "std_error", "covariance", "flags", "counts"), ("name", "scale", "null", "kind")),
    "test": (HypothesisTest, _TEST_FIELDS, ("name", "alpha")),
    "noninferiority": (
        NoninferiorityTest,
        (
            *_TEST_FIELDS,
            *("smallest_margin", "converged", "binding_index"),
            *("marginal_z", "marginal_estimate", "marginal_std_error", "marginal_limit"),
        ),
        ("candidate", "rivals", "threshold", "alpha", "method", "contrast", "better"),
    ),
}


def record(results: Mapping[str, Any], keep_covariance: bool | None) -> tuple[Arrays, Descriptions]:
    arrays: Arrays = {}
    descriptions: Descriptions = {}
    for position, (name, result) in enumerate(results.items()):
        kind = next((kind for kind, (cls, _, _) in _KINDS.items() if isinstance(result, cls)), "array")
        descriptions[name] = {"type": kind}
        if kind == "array":
            arrays[f"{position}/value"] = jnp.asarray(result)
            continue
        _, fields, labels = _KINDS[kind]
        kept = {field: getattr(result, field) for field in fields}
        if not (len(result.rows) <= SMALL_COVARIANCE if keep_covariance is None else keep_covariance):
            kept.pop("covariance", None)
        extras = getattr(result, "extras", {})
        kept |= {f"extras/{column}": x for column, x in extras.items()}
        arrays |= {f"{position}/{field}": jnp.asarray(x) for field, x in kept.items() if x is not None}
        descriptions[name] |= {
            "columns": list(result.rows.names),
            "rows": _as_json(result.rows.labels),
            "labels": {label: _as_json(getattr(result, label)) for label in labels},
            "extras": list(extras),
        }
    return arrays, descriptions


def rebuild(arrays: Arrays, descriptions: Descriptions) -> dict[str, Any]:
    """The results, each with a leading axis of replicates."""
    results = {}
    for position, (name, description) in enumerate(descriptions.items()):
        if description["type"] == "array":
            results[name] = arrays[f"{position}/value"]
            continue
        cls, fields, labels = _KINDS[description["type"]]
        rows = Rows(tuple(description["columns"]), tuple(map(tuple, description["rows"])))
        values = {field: arrays.get(f"{position}/{field}") for field in fields}
        for field, array in values.items():
            expected = () if field.startswith("marginal_") else (len(rows),)
            optional = field in ("covariance", "counts")
            if (array is None and not optional) or (
                array is not None and array.shape[1 : 1 + len(expected)] != expected
            ):
                raise ValueError(f"{field} of {name!r} is missing or has the wrong shape")
        values |= {label: description["labels"][label] for label in labels}
        if cls is NoninferiorityTest:
            values |= {"rivals": tuple(description["labels"]["rivals"]), "marginal_correlation": None}
        if cls is HypothesisTest:
            values["extras"] = {column: arrays[f"{position}/extras/{column}"] for column in description["extras"]}
        results[name] = cls(rows=rows, **values)
    return results


def same_numbers(stored: Arrays, fresh: Arrays) -> bool:
    """Whether two records agree on all that both hold. Flags are left out: a later release may add some."""
    names = [name for name in stored if name in fresh and not name.endswith("/flags")]
    return all(
        stored[name].shape == fresh[name].shape and np.allclose(stored[name], fresh[name], 1e-8, 1e-12, equal_nan=True)
        for name in names
    )


def _as_json(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_as_json(item) for item in label]
    return label if label is None or isinstance(label, str | int | float) else str(label)
