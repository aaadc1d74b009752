"""Ready-made contrasts."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .base.errors import InputError
from .compute.arrays import Array, is_traced, static_numbers
from .results.contrast.theta import EFFICACY_RATIO, Contrast

__all__ = ["box_cox", "efficacy_ratio"]

efficacy_ratio = EFFICACY_RATIO
"""(1 - r2) / (1 - r1): the second arm's efficacy as a multiple of the first's.

It is above 1 where the first is worse.
"""


def box_cox(power: Any) -> Contrast:
    """(r1**p - r2**p) / p: the difference at p = 1, and the log-ratio at p = 0.

    Args:
        power: p. It may be traced, and every value shares one compilation.

    Returns:
        A `Contrast`.

    >>> [round(float(box_cox(p)(0.64, 0.25)), 4) for p in (0, 0.5, 1)]
    [0.94, 0.6, 0.39]
    """
    traced = is_traced(power)
    if not traced and (np.ndim(power) or not math.isfinite(static_numbers("power", power)[0])):
        raise InputError(f"box_cox takes one power, not {power!r:.60}. Make a family with a list of them.")
    # An array is always an argument of compiled code, where a plain 0, 0.5 or 1 would be built into it.
    held = power.reshape(1) if traced else np.array([power], float)

    def transformed(r: Array) -> Array:
        p, log = jnp.asarray(held)[0], jnp.log(r)
        x = p * log
        small = jnp.abs(x) < 1e-4
        series = log * (1 + x / 2 + x**2 / 6)
        return jnp.where(
            p == 0, jnp.where(r > 0, series, log), jnp.where(small, series, jnp.expm1(x) / jnp.where(p == 0, 1.0, p))
        )

    return Contrast(
        lambda r1, r2: transformed(r1) - transformed(r2), "Box-Cox" if traced else f"Box-Cox {float(power):g}"
    )
