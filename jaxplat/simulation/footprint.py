"""How many replicates of a traced program to run at once."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

_CACHE_BYTES = 2**21  # On a CPU, batches are quickest while their largest array stays near the cache.
_LIVE_ARRAYS = 24  # arrays of the largest size that may be alive at once, on an accelerator
_LARGEST_BATCH = 4096
_LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "householder_product", "lu", "svd", "triangular_solve"}
)
_SHARED_OUT_FLOPS = 200_000
_FLOPS_PER_CUBE = 25  # a bound on jaxlib's estimate for any of them, in units of n^3


@dataclasses.dataclass(frozen=True)
class Footprint:
    """What one replicate takes.

    On a CPU, jaxlib shares a large stack of matrix factorizations out among its threads and waits for
    them. When every thread waits in that way, nothing ever finishes. So stacks are kept below the size
    at which it does that, and where one replicate alone passes it, batches take turns.
    """

    largest_bytes: int
    factoring_flops: int
    must_take_turns: bool

    @classmethod
    def of(cls, jaxpr: Any) -> Footprint:
        equations = list(_equations(jaxpr))
        largest = max(math.prod(getattr(x.aval, "shape", ())) for equation in equations for x in equation.outvars)
        stacks = [x.aval.shape for equation in equations if equation.primitive.name in _LAPACK for x in equation.invars]
        flops = {shape: _FLOPS_PER_CUBE * math.prod(shape) * max(shape[-2:]) for shape in stacks}
        turns = any(work >= _SHARED_OUT_FLOPS and math.prod(shape[:-2]) > 1 for shape, work in flops.items())
        return cls(8 * largest, max(flops.values(), default=0), turns)

    def batch_size(self, device: Any, asked: int | None) -> int:
        """The size `asked` for, or else one that suits the device's memory; smaller if that could hang."""
        on_cpu = device.platform == "cpu"
        memory = None if on_cpu else (device.memory_stats() or {}).get("bytes_limit")
        room = memory // (2 * _LIVE_ARRAYS) if memory else _CACHE_BYTES
        size = asked or min(room // self.largest_bytes, _LARGEST_BATCH)
        if on_cpu and self.factoring_flops:
            size = min(size, (_SHARED_OUT_FLOPS - 1) // self.factoring_flops)
        return max(size, 1)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    yield from _equations(inner)
