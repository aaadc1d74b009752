"""A sort for compiled code that hands large batches to NumPy, whose vector instructions are quicker than XLA's sort.

The result is the same either way. JAX can neither export a program that calls back into Python nor keep it in its cache
on disk, so XLA does the sorting wherever one of those is wanted.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

from .arrays import Array

_WORTH_A_CALL = 2**15  # keys

_sort = core.Primitive("sort_keys")


def sort(keys: Array) -> Array:
    """Keys of type int64 in ascending order, along the last axis."""
    return _sort.bind(jnp.asarray(keys))


def _by_xla(keys: jax.Array) -> Array:
    return jax.lax.sort(keys, is_stable=True)  # The stable sort is the quicker of its two.


def _by_numpy(halves: np.ndarray) -> tuple[np.ndarray]:
    return (np.sort(halves.view(np.int64), axis=-2).view(np.uint32),)


def _of_a_batch(arguments: Any, axes: Any) -> tuple[Array, int]:
    return sort(jnp.moveaxis(arguments[0], axes[0], 0)), 0


_lowered_to_xla = mlir.lower_fun(_by_xla, multiple_results=False)


def _lowered_for_a_cpu(context: Any, keys: Any) -> Any:
    is_kept = jax.config.values["jax_compilation_cache_dir"] or context.module_context.lowering_parameters.for_export
    if is_kept or context.avals_in[0].size < _WORTH_A_CALL:
        return _lowered_to_xla(context, keys)
    # The callback's thread is not set to 64 bits, so each key travels as two halves.
    halves = jax.core.ShapedArray((*context.avals_in[0].shape, 2), np.uint32)
    sent = stablehlo.bitcast_convert(
        mlir.ir.RankedTensorType.get(halves.shape, mlir.dtype_to_ir_type(halves.dtype)), keys
    )
    # `jax.pure_callback` would copy the keys to a device again, from inside the running program.
    returned: Any
    (returned,), *_ = mlir.emit_python_callback(
        context.replace(avals_in=[halves], avals_out=[halves]),
        _by_numpy,
        None,
        [sent],
        [halves],
        [halves],
        has_side_effect=False,
    )
    return [stablehlo.bitcast_convert(keys.type, returned)]


_sort.def_impl(_by_xla)
_sort.def_abstract_eval(lambda keys: keys)
batching.primitive_batchers[_sort] = _of_a_batch
mlir.register_lowering(_sort, _lowered_to_xla)
mlir.register_lowering(_sort, _lowered_for_a_cpu, platform="cpu", cacheable=False)
