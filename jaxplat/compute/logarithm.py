"""log(1 + x) in plain arithmetic.

On a CPU, XLA calls the C library once for every float64 logarithm, which was a fifth of a simulated
trial's time. This form vectorizes, and agrees with NumPy to within a few units in the last place.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array

_MANTISSA_BITS = np.uint64(52)
_ROOT_HALF_BITS, _ONE_BITS, _WHOLE_BITS = np.array([math.sqrt(0.5), 1, 2**52]).view(np.uint64)
_TERMS = 11  # The ratio below is at most 0.172, so the next term is under 1e-18.


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """For float64. With 1 + x = m 2^k and m near 1, it is k log 2 + 2 atanh((m - 1) / (m + 1))."""
    bits = jax.lax.bitcast_convert_type(1 + x, np.uint64)
    # Shifted up by the exponent's bias, k is positive, and needs only instructions that every vector unit has.
    biased = (bits + (_ONE_BITS - _ROOT_HALF_BITS)) >> _MANTISSA_BITS
    m = jax.lax.bitcast_convert_type(bits + _ONE_BITS - (biased << _MANTISSA_BITS), np.float64)
    k = jax.lax.bitcast_convert_type(biased | _WHOLE_BITS, np.float64) - (2.0**52 + 1023)
    excess = jnp.where(k == 0, x, m - 1)  # Near 0, x itself has digits that 1 + x has lost.
    ratio = excess / (2 + excess)
    # Estrin's scheme: pairs of terms do not wait for one another, as they would in Horner's.
    terms: list[Any] = [2 / (2 * term + 1) for term in range(1, _TERMS)]
    power = square = ratio * ratio
    while len(terms) > 1:
        terms = [terms[i] + terms[i + 1] * power if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        power = power * power
    value = k * math.log(2) + ratio * (2 + square * terms[0])
    return jnp.where((x > -1) & (x < np.inf), value, jnp.where(x == -1, -np.inf, jnp.where(x > 0, np.inf, np.nan)))


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
