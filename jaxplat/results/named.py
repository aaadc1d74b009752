"""What an analysis may return, as results by name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..base.errors import InputError, shown
from .plain_array import PlainArray
from .result import Result

ONLY_RESULT = "result"


def named_results(output: Any) -> dict[str, Result]:
    """An analysis's output as a flat dict. Nested names are joined by dots, and a lone result is called "result"."""
    named = list(_flattened(output, ()))
    if not named:
        raise InputError(f"The analysis returned an empty {type(output).__name__}.")
    names = [name for name, _ in named]
    if len(set(names)) < len(names):
        raise InputError(f"The analysis returns two results called {shown(max(names, key=names.count))}; rename one.")
    return dict(named)


def _flattened(output: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Result]]:
    name = ".".join(path) if path else ONLY_RESULT
    if isinstance(output, Mapping) and all(isinstance(key, str) for key in output):
        for key, item in output.items():
            yield from _flattened(item, (*path, key))
    elif isinstance(output, tuple | list):
        for key, item in zip(getattr(output, "_fields", range(len(output))), output, strict=True):
            yield from _flattened(item, (*path, str(key)))
    elif isinstance(output, jax.Array | np.ndarray | np.number | np.bool_ | int | float):
        yield name, PlainArray(output)
    elif hasattr(output, "stored_as"):
        yield name, output
    else:
        raise InputError(
            "An analysis returns an Estimate, a test or an array, or tuples and dicts of those with text keys. "
            f"Here {name!r} is a {type(output).__name__}."
        )
