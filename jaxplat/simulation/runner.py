"""One design and one analysis, compiled, and run in batches of replicates."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import hashlib
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array
from ..base.compilation import keyed
from ..base.errors import InputError, muted
from ..design.analysis import Analysis, at_population, named_results, times_in
from ..design.design import Design
from ..design.draw import draw
from ..design.population import population
from ..engine.compress import Sizing
from ..estimates.estimate import Estimate
from .footprint import Footprint
from .records import Arrays, Descriptions, record

FIRST_SLACK = 1.0
_BATCHES_PER_CALL = 32
_BYTES_PER_CALL = 2**22
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # used where the processor has them
_ADVICE = (
    "Inside an analysis the data are tracers: leave out pandas, float() and printing of results, and return the "
    "Estimates and tests themselves. "
)
_turn = threading.Lock()
_runners: collections.OrderedDict[Hashable, Runner] = collections.OrderedDict()


def runner_for(design: Design, analysis: Analysis, keep_covariance: bool | None) -> Runner:
    """A runner whose analysis has been traced; an earlier one, if it must compute the same."""
    if not callable(analysis):
        raise InputError(f"The analysis must be a function of a trial, not {analysis!r:.60}.")
    both = functools.partial(lambda *functions: None, analysis, design.event_times)
    with keyed(both, "The analysis", _ADVICE) as functions:
        key = (design.spec, functions, keep_covariance, FIRST_SLACK)
        runner = _runners.pop(key, None) or Runner(design, analysis, keep_covariance)
        runner.analysis, runner.design = analysis, design  # The earlier ones' state may have changed since.
    _runners[key] = runner
    while len(_runners) > 4:
        _runners.popitem(last=False)
    return runner


class Runner:
    descriptions: Descriptions
    times: tuple[float, ...]

    def __init__(self, design: Design, analysis: Analysis, keep_covariance: bool | None) -> None:
        self.design, self.analysis, self.keep_covariance = design, analysis, keep_covariance
        self._pilot = population(design.model, design.event_times, (), True, 200)
        self._batched: dict[float, Callable[..., Any]] = {}
        self._compiled: set[tuple[Any, ...]] = set()
        self._lock = threading.Lock()
        with jax.enable_x64(True):
            self._first = self._replicate_function(FIRST_SLACK)
            traced = self._first.trace(np.int64(0), np.uint32(0))
        self.footprint = Footprint.of(traced.jaxpr)
        self.record_shapes = traced.out_info[0]
        self.record_bytes = sum(math.prod(x.shape) * x.dtype.itemsize for x in self.record_shapes.values())

    @functools.cached_property
    def truth(self) -> dict[str, np.ndarray]:
        """The value of each Estimate at the population, without censoring."""
        names = [name for name, description in self.descriptions.items() if description["type"] == "estimate"]
        if not names:
            return {}
        results = at_population(self.design, self.analysis, self.times, censored=False, steps=1000)[1]
        return {name: np.asarray(results[name].value) for name in names if isinstance(results[name], Estimate)}

    @functools.cached_property
    def program(self) -> str:
        """A digest of the computation. Equal digests mean equal results; unequal ones prove nothing."""
        with jax.enable_x64(True):
            return hashlib.sha256(self._first.lower(np.int64(0), np.uint32(0)).as_text().encode()).hexdigest()

    def batched(self, slack: float) -> Any:
        """The jitted function `(seed, batches of replicate numbers, how many to run) -> (arrays, overflowed)`."""
        if slack not in self._batched:
            one = self._first if slack == FIRST_SLACK else self._replicate_function(slack)
            self._batched[slack] = jax.jit(functools.partial(_in_batches, one), compiler_options=_WIDE_VECTORS)
        return self._batched[slack]

    def run(self, seed: int, numbers: np.ndarray, batch: int, device: Any, slack: float | None = None) -> Arrays:
        """These replicates. Any that overflows its packed blocks is done again with more room."""
        slack = FIRST_SLACK if slack is None else slack
        parts = []
        in_turn = self.footprint.must_take_turns and device.platform == "cpu"
        batches = int(np.clip(_BYTES_PER_CALL // (batch * self.record_bytes), 1, _BATCHES_PER_CALL))
        with jax.enable_x64(True), _turn if in_turn else contextlib.nullcontext():
            for first in range(0, len(numbers), batches * batch):
                some = numbers[first : first + batches * batch]
                table = jax.device_put(np.resize(some, (batches, batch)).astype(np.uint32), device)
                parts.append(jax.device_get(self._call(slack, device, np.int64(seed), table, -(-len(some) // batch))))
        arrays, overflowed = jax.tree.map(lambda *x: np.concatenate(x)[: len(numbers)], *parts)
        if overflowed.any():
            again = self.run(seed, numbers[overflowed], batch, device, max(4 * slack, 1.0))
            for name, array in arrays.items():
                array[overflowed] = again[name]
        return arrays

    def _call(self, slack: float, device: Any, seed: np.int64, numbers: Array, count: int) -> Any:
        key = (slack, numbers.shape, device)
        if key not in self._compiled:
            with self._lock:  # Otherwise every thread would compile the same program.
                self.batched(slack)(seed, numbers, 0)
                self._compiled.add(key)
        return self.batched(slack)(seed, numbers, count)

    def _replicate_function(self, slack: float) -> Any:
        # Under a jit of its own the analysis would lose the sizes that let it be packed tightly.
        analysis = self.analysis.__wrapped__ if isinstance(self.analysis, jax.stages.Wrapped) else self.analysis  # type: ignore[attr-defined]

        def replicate(seed: Array, number: Array) -> tuple[Arrays, Array]:
            trial = draw(self.design.model, self.design.event_times, seed, number)
            sizing = Sizing(self._pilot, slack)
            with muted():
                results = named_results(analysis(dataclasses.replace(trial, sizing=sizing)))
            arrays, self.descriptions = record(results, self.keep_covariance)
            self.times = times_in(results)
            arrays["participants"] = jnp.asarray(trial.mass.sum())
            return arrays, jnp.array([False, *sizing.overflows]).any()

        return jax.jit(replicate)


def _in_batches(replicate: Callable[..., Any], seed: Array, numbers: Array, count: Array) -> Any:
    """Loop over the first `count` batches inside the program: a return to Python costs a tenth of a batch."""
    batch = jax.vmap(replicate, (None, 0))
    empty = jax.tree.map(
        lambda x: jnp.zeros((len(numbers), *x.shape), x.dtype), jax.eval_shape(batch, seed, numbers[0])
    )

    def add(i: Array, results: Any) -> Any:
        return jax.tree.map(lambda every, new: every.at[i].set(new), results, batch(seed, numbers[i]))

    return jax.tree.map(lambda x: x.reshape(numbers.size, *x.shape[2:]), jax.lax.fori_loop(0, count, add, empty))
