"""What a traced program takes, and so how many copies of it can run in one batch."""

from __future__ import annotations

import dataclasses
import math
import operator
from typing import Any

import jax
import numpy as np

from ..base import limits
from . import backend
from .compilation import compiled
from .staging import Staged, equations

_LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "householder_product", "lu", "svd", "triangular_solve"}
)
# The compiler fuses most operations, but the arrays of these exist in full.
_IN_MEMORY = _LAPACK | {
    "concatenate",
    "cumsum",
    "dot_general",
    "gather",
    "scan",
    "scatter-add",
    "sort",
    "sort_keys",
    "while",
}
_SHARED_OUT_FLOPS = 200_000
_FLOPS_PER_CUBE = 25  # a bound on jaxlib's estimate for any of them, in units of n^3


@dataclasses.dataclass(frozen=True)
class Footprint:
    """On a CPU, jaxlib shares a large stack of matrix factorizations out among its threads and waits for them.

    When every thread waits in that way, nothing ever finishes. So stacks are kept below the size at which it does
    that, and where one copy of the program alone passes it, batches take turns.
    """

    largest_bytes: int
    factoring_flops: int
    must_take_turns: bool

    @classmethod
    def of(cls, *programs: Staged) -> Footprint:
        jaxprs = [program.code.jaxpr for program in programs]
        stored = [e for jaxpr in jaxprs for e in equations(jaxpr.eqns) if e.primitive.name in _IN_MEMORY]
        arrays = [
            *(x for jaxpr in jaxprs for x in (*jaxpr.invars, *jaxpr.outvars)),
            *(x for e in stored for x in (*e.invars, *e.outvars)),
        ]
        largest = max(math.prod(getattr(x.aval, "shape", ())) for x in arrays)
        stacks = [x.aval.shape for e in stored if e.primitive.name in _LAPACK for x in e.invars]
        flops = {shape: _FLOPS_PER_CUBE * math.prod(shape) * max(shape[-2:]) for shape in stacks}
        turns = any(work >= _SHARED_OUT_FLOPS and math.prod(shape[:-2]) > 1 for shape, work in flops.items())
        return cls(8 * largest, max(flops.values(), default=0), turns)

    def safe_batch(self, size: int, platform: str) -> int:
        """`size`, or less if that could hang."""
        if platform == "cpu" and self.factoring_flops:
            size = min(size, (_SHARED_OUT_FLOPS - 1) // self.factoring_flops)
        return max(size, 1)


def largest_array(program: Staged) -> int:
    """The most numbers in any array that it makes."""
    arrays = (x.aval for equation in equations(program.code.jaxpr.eqns) for x in equation.outvars)
    return max((math.prod(getattr(x, "shape", ())) for x in arrays), default=1)


def require_room(largest: int) -> None:
    """Refuse an array that no machine could hold, before anything is compiled."""
    limits.check(
        largest,
        limits.ARRAY,
        "numbers in one array of the estimand, which may run over all pairs of rows",
        "On a design's population, give the true values as truth=, or a smaller population_size=. On real data, write "
        "it with jp.cumulative or jp.at_risk, whose memory is linear in the rows.",
    )


def over_batches(function: Staged, arguments: Any, at_once: int) -> Any:
    """`vmap` over the first axis of `arguments`, in batches of one size, with the results on the host."""
    count = len(jax.tree.leaves(arguments)[0])
    size = Footprint.of(function).safe_batch(min(at_once, count), backend.default_platform())
    batches = np.resize(np.arange(count), (math.ceil(count / size), size))
    parts = [jax.device_get(_of_each(function, jax.tree.map(operator.itemgetter(some), arguments))) for some in batches]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


@compiled
def _of_each(function: Staged, arguments: Any) -> Any:
    return jax.vmap(lambda one: function(one))(arguments)
