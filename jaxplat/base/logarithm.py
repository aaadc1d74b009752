"""log(1 + x) in plain arithmetic.

On a CPU, XLA calls the C library once for every float64 logarithm, which was a fifth of a simulated
trial's time. This form vectorizes, and agrees with NumPy to within a few units in the last place.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array

_MANTISSA_BITS = 52
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
_TERMS = 11  # The ratio below is at most 0.172, so the next term is under 1e-18.


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """For float64. With 1 + x = m 2^k and m near 1, it is k log 2 + 2 atanh((m - 1) / (m + 1))."""
    bits = jax.lax.bitcast_convert_type(1 + x, np.int64)
    k = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    m = jax.lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), np.float64)
    excess = jnp.where(k == 0, x, m - 1)  # Near 0, x itself has digits that 1 + x has lost.
    ratio = excess / (2 + excess)
    series = jnp.zeros_like(ratio)
    for term in reversed(range(_TERMS)):
        series = series * (ratio * ratio) + 2 / (2 * term + 1)
    value = k.astype(np.int32) * math.log(2) + ratio * series
    return jnp.where((x > -1) & (x < np.inf), value, jnp.where(x == -1, -np.inf, jnp.where(x > 0, np.inf, np.nan)))


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
