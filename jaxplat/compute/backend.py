"""Every choice that depends on the device.

A CPU is quickest on arrays that fit its cache, and its compiler needs help with logarithms and running sums. A GPU is
quickest with everything in one batch, and slow where many threads add to the same address. Both compute in float64,
and their results agree to rounding.

The choices follow JAX's default device. The environment variable JAXPLAT_BACKEND ("cpu" or "gpu"), or `forced`,
overrides that, which lets a CPU test the GPU's code.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.context import setting
from ..base.errors import InputError, one_of
from . import logarithm, numpy_sort
from .arrays import Array

_WARP = 32
_WITHOUT_FLOAT64 = ("metal", "mps", "neuron", "tpu")
_forced: contextvars.ContextVar[str | None] = contextvars.ContextVar("forced_backend", default=None)


class Backend:
    """What the two kinds of device share. `Gpu` documents the methods in which they differ."""

    name: str
    _MOST_MASKED_ROWS: int

    def weighted_sums_by_cell(self, rows: Array, weights: Array, cell: Array, cells: int) -> Array:
        """`sum_by_cell` of each row times the weights."""
        if cells > max(2 * len(rows), self._MOST_MASKED_ROWS):
            return jax.ops.segment_sum((rows * weights).T, cell, cells).T
        return self.products(rows, jnp.where(_indicators(cell, cells), weights, 0.0))

    def products(self, left: Array, right: Array) -> Array:
        """`left @ right.T`."""
        if len(left) <= 4:  # A matrix library is slow at so thin a product.
            return (left[:, None] * right).sum(axis=-1)
        return left @ right.T


class Gpu(Backend):
    """The choices for a GPU."""

    name = "gpu"
    calls_per_device = 2  # One call's results are copied to the host while the next computes.
    places_per_chunk = 400_000_000  # simulated participants in one unit of work, which takes a fraction of a second
    most_batches_per_call = 1
    most_scenarios_per_call = 64
    draws_in_one_pass = True  # From the random numbers to the follow-up, with nothing written to memory in between.
    derivatives_at_once = 400_000_000  # Only a very long curve of a very large trial is taken in parts.
    slots_at_once = math.inf  # Past this many, the arms of one trial are differentiated one at a time.

    _LIVE_ARRAYS = 12  # arrays of the largest size that one call may hold at once
    _USUAL_MEMORY = 2**32
    _LARGEST_BATCH = 16_384
    _FULL_BYTES = 2**29  # An array of this size keeps the whole device busy, so a larger batch gains nothing.
    _FEW_CELLS, _MOST_MASKED_CELLS = 128, 1024
    _MOST_MASKED_ROWS = 256

    def batch_size(self, device: Any, largest_bytes: int) -> int:
        """How many replicates to run at once, given the size of one replicate's largest array."""
        memory = (device.memory_stats() or {}).get("bytes_limit", self._USUAL_MEMORY)
        room = min(memory // (self.calls_per_device * self._LIVE_ARRAYS), self._FULL_BYTES)
        return 2 ** int(math.log2(np.clip(room // largest_bytes, 1, self._LARGEST_BATCH)))

    def clipped_batch(self, batch: int, work: int) -> int:
        """The batch size for `work` replicates in all. Powers of two keep the number of programs small."""
        return min(batch, 2 ** math.ceil(math.log2(work)))

    def threads(self, devices: int) -> int:
        return self.calls_per_device * devices

    def compiler_options(self, *, hurried: bool) -> dict[str, Any]:
        """`hurried` is for a program that runs only a few times, where compiling is most of the cost."""
        return {}

    def log1p(self, x: Array) -> Array:
        return jnp.log1p(x)

    def look_up(self, table: Array, codes: Array) -> Array:
        """`table[codes]`, for codes that are known to be in range."""
        return table[0] if len(table) == 1 else take(table, codes)

    def stored(self, compute: Callable[[], Any], always: Array) -> Any:
        """The result of `compute`, kept in memory where the compiler might repeat the work at each use.

        `always` is a true value that the compiler cannot see to be true.
        """
        return jax.lax.optimization_barrier(compute())

    def sort(self, keys: Array) -> Array:
        """Integers in ascending order."""
        return jax.lax.sort(jnp.asarray(keys), is_stable=False)

    def sum_after(self, values: Array) -> Array:
        """The sum of the later entries. Nothing is subtracted, so it is exactly 0 after the last nonzero one."""
        return jnp.append(jax.lax.cumsum(jnp.asarray(values)[1:], reverse=True), np.zeros(1, values.dtype))

    def sum_by_cell(self, values: Array, cell: Array, cells: int) -> Array:
        """The sums of a vector by cell. A code of `cells` or more is left out."""
        if self._is_uncontended(len(cell), cells):
            return jax.ops.segment_sum(values, cell, cells)
        if jnp.issubdtype(values.dtype, jnp.integer):
            # Each thread of a warp gets its own copy of the cells. Floats avoid this, whose order would vary.
            spread = cell.astype(np.int32) * _WARP + jnp.arange(len(cell), dtype=np.int32) % _WARP
            return _count_by_cell(cells * _WARP)(values, spread).reshape(cells, _WARP).sum(axis=1, dtype=values.dtype)
        values, cell = jax.lax.optimization_barrier((values, cell))
        return jnp.where(_indicators(cell, cells), values, 0).sum(axis=-1, dtype=values.dtype)

    def max_by_cell(self, values: Array, cell: Array, cells: int) -> Array:
        """Maxima of unsigned integers by cell; 0 for an empty one."""
        if self._is_uncontended(len(cell), cells):
            return jax.ops.segment_max(values, cell, cells)
        values, cell = jax.lax.optimization_barrier((values, cell))
        return jnp.where(_indicators(cell, cells), values, 0).max(axis=-1)

    def _is_uncontended(self, values: int, cells: int) -> bool:
        """Whether a scatter beats a mask for each cell, because the cells are many and few threads meet at any one."""
        return cells > self._MOST_MASKED_CELLS or (cells > self._FEW_CELLS and values <= _WARP * cells)


class Cpu(Backend):
    """The choices for a CPU."""

    name = "cpu"
    calls_per_device = 1
    places_per_chunk = 8_000_000
    most_batches_per_call = 32  # A return to Python costs a tenth of a batch, so one call loops over several.
    most_scenarios_per_call = 1  # Numbers that a whole batch shares stay in registers.
    draws_in_one_pass = False  # Only short loops are vectorized.
    derivatives_at_once = 2_000_000
    slots_at_once = 100_000

    _CACHE_BYTES = 2**21  # Batches are quickest while their largest array stays near the cache.
    _LARGEST_BATCH = 4096
    _MOST_MASKED_CELLS = 4  # A pass for each cell is vectorized, and a scatter is not.
    _MOST_MASKED_ROWS = 12
    _LONGEST_CHAIN = 12
    _RUN = 16

    def batch_size(self, device: Any, largest_bytes: int) -> int:
        return int(np.clip(self._CACHE_BYTES // largest_bytes, 1, self._LARGEST_BATCH))

    def clipped_batch(self, batch: int, work: int) -> int:
        return batch  # A batch takes milliseconds, and another size would take seconds to compile.

    def threads(self, devices: int) -> int:
        """One XLA computation seldom fills several cores; concurrent ones do."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return max(cores, devices)

    def compiler_options(self, *, hurried: bool) -> dict[str, Any]:
        wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False}
        if hurried:
            wanted["xla_backend_optimization_level"] = 0
        return {name: value for name, value in wanted.items() if _is_known_option(name, value)}

    def log1p(self, x: Array) -> Array:
        return logarithm.log1p(x)

    def look_up(self, table: Array, codes: Array) -> Array:
        """For a short table a chain of selections vectorizes, where a gather would not."""
        if len(table) > self._LONGEST_CHAIN:
            return take(table, codes)
        first, *others = jnp.unstack(table)
        for code, value in enumerate(others, start=1):
            first = jnp.where(codes >= code, value, first)
        return first

    def stored(self, compute: Callable[[], Any], always: Array) -> Any:
        """The CPU compiler fuses across a barrier, but not across a branch."""
        compute = jax.jit(compute)  # It is then traced only once.
        shapes = compute.eval_shape()
        return jax.lax.cond(always, compute, lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))

    def sort(self, keys: Array) -> Array:
        return numpy_sort.sort(keys)

    def sum_after(self, values: Array) -> Array:
        """Short runs are summed by a triangular matrix product, which is several times quicker than XLA's own sum."""
        if values.size <= 2 * self._RUN:
            return values @ np.tri(values.size, k=-1)
        runs = jnp.pad(values, (0, -values.size % self._RUN)).reshape(-1, self._RUN)
        within = runs @ np.tri(self._RUN, k=-1)
        return (within + self.sum_after(within[:, 0] + runs[:, 0])[:, None]).ravel()[: values.size]

    def sum_by_cell(self, values: Array, cell: Array, cells: int) -> Array:
        if cells <= self._MOST_MASKED_CELLS:
            return jnp.stack([jnp.where(cell == code, values, 0).sum(dtype=values.dtype) for code in range(cells)])
        if jnp.issubdtype(values.dtype, jnp.integer):
            return _count_by_cell(cells)(values, cell)
        return jax.ops.segment_sum(values, cell, cells)

    def max_by_cell(self, values: Array, cell: Array, cells: int) -> Array:
        return jax.ops.segment_max(values, cell, cells)


_BACKENDS: dict[str, Cpu | Gpu] = {"cpu": Cpu(), "gpu": Gpu()}


def current() -> Cpu | Gpu:
    """The choices now in force."""
    name = _forced.get() or os.environ.get("JAXPLAT_BACKEND") or ("cpu" if default_platform() == "cpu" else "gpu")
    one_of("JAXPLAT_BACKEND", name, _BACKENDS)
    return _BACKENDS[name]


def forced(name: str | None) -> contextlib.AbstractContextManager[str | None]:
    """Use the choices for "cpu" or "gpu" in this thread, whatever the device."""
    return setting(_forced, name)


def default_platform() -> str:
    chosen = jax.default_device.value
    platform = jax.default_backend() if chosen is None else str(getattr(chosen, "platform", chosen))
    if platform.lower() in _WITHOUT_FLOAT64:
        raise InputError(
            f"jaxplat computes in float64, which JAX's {platform} device does not have. Set the environment variable "
            "JAX_PLATFORMS=cpu before Python starts."
        )
    return platform


def local_devices() -> list[Any]:
    """This process's devices of the default kind, or the one device that `jax.default_device` names."""
    chosen = jax.default_device.value
    return [chosen] if hasattr(chosen, "platform") else jax.local_devices(backend=default_platform())


def host_devices() -> list[Any]:
    """This process's CPU devices; none if JAX was started without them."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return []


def on_the_cpu() -> contextlib.AbstractContextManager[Any]:
    """For small work that is done once, which a GPU would only take longer to compile."""
    devices = host_devices()
    return jax.default_device(devices[0]) if devices and default_platform() != "cpu" else contextlib.nullcontext()


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)


def stored(compute: Callable[[], Any], always: Array) -> Any:
    """`Gpu.stored` where `always` is traced; with NumPy arrays there is no compiler to restrain."""
    return current().stored(compute, always) if isinstance(always, jax.core.Tracer) else compute()


def step_of_a_draw(compute: Callable[[], Any], always: Array) -> Any:
    """A part of drawing a trial, which is `stored` unless the whole is drawn in one pass."""
    return compute() if draws_in_one_pass(always) else stored(compute, always)


def draws_in_one_pass(always: Array) -> bool:
    return isinstance(always, jax.core.Tracer) and current().draws_in_one_pass


def take(values: Array, indices: Array) -> Array:
    """`values[indices]` for indices that are known to be in range, which spares the checks."""
    if isinstance(values, np.ndarray) and isinstance(indices, np.ndarray):
        return values[indices]
    return jnp.asarray(values).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _indicators(cell: Array, cells: int) -> Array:
    return cell == jnp.arange(cells, dtype=cell.dtype)[:, None]


def _count_by_cell(cells: int) -> Callable[[Array, Array], Array]:
    """Under `vmap` XLA first writes out a pair of indices for every entry. One flat scatter takes half the time."""

    @jax.custom_batching.custom_vmap
    def count(values: Array, cell: Array) -> Array:
        return jax.ops.segment_sum(values, cell, cells)

    @count.def_vmap
    def of_a_batch(size: int, _: Any, values: Array, cell: Array) -> tuple[Array, bool]:
        flat = jnp.minimum(cell, cells) + (cells + 1) * jnp.arange(size, dtype=cell.dtype)[:, None]
        counts = jax.ops.segment_sum(jnp.broadcast_to(values, flat.shape).ravel(), flat.ravel(), size * (cells + 1))
        return counts.reshape(size, -1)[:, :-1], True

    return count


@functools.cache
def _is_known_option(name: str, value: Any) -> bool:
    """XLA refuses an option that it does not know, and its options change between releases."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
