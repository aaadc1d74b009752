"""What a user's function returns, as one vector with a name for each entry."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base import limits
from ..base.errors import InputError
from ..base.labels import Label
from ..compute.arrays import Array, Float


def flatten_output(output: Any, what: str) -> tuple[Float[Array, " term"], tuple[Label, ...] | None]:
    """A scalar, array or dict as one vector, and a name for each entry (None for a scalar)."""

    def entries(value: Any, prefix: Any) -> list[tuple[Array, list[Label]]]:
        if isinstance(value, Mapping):
            return [e for key, item in value.items() for e in entries(item, f"{prefix}.{key}" if prefix else key)]
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError):
            raise InputError(f"{what} must return a number, an array or a dict of them, not {value!r:.60}.") from None
        if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype != np.float64:
            raise InputError(f"{what} returned {array.dtype}; keep the computation in float64.")
        if prefix == "" and array.ndim == 1:
            names: list[Label] = list(range(array.size))
        else:
            names = [f"{prefix}{list(index)}" if index else prefix for index in np.ndindex(array.shape)]
        return [(array.astype(np.float64).ravel(), names)]

    parts = entries(output, "")
    names = tuple(name for _, part in parts for name in part)
    if not names:
        raise InputError(f"{what} returned nothing to estimate.")
    limits.check(len(names), limits.ESTIMATES, "estimates")
    return jnp.concatenate([values for values, _ in parts]), None if names == ("",) else names
