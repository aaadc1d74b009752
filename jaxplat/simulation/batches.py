"""Running the replicates of some scenarios that share a program, on one device."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import muted
from ..compute import backend
from ..compute.arrays import Array, Float, own_settings, pytree
from ..compute.compilation import Recent
from ..compute.staging import Staged, evaluate, stage
from ..design.streams import Keys
from ..results.summaries import Tallies, merged
from .records import Arrays
from .replicate import Page, Program
from .sharing import Job, Shared
from .tables import tallies_of

_BYTES_PER_CALL = 2**22
_PLACES_PER_PAGE = 2**22
_SMALL_BATCHES = 64  # Running this many batches of a size already compiled is quicker than compiling a larger one.
_turn = threading.Lock()
_batch_in_use: Recent[list[int]] = Recent(32)  # by program and kind of device


@pytree("shapes")
class _SideBySide:
    """Tallies as one array, which is one copy from the device, and one sum on the host."""

    values: Float[Array, "5 figure"]
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, tallies: Tallies) -> _SideBySide:
        values = jnp.hstack([x.reshape(len(x), -1) for x in tallies.values()])
        return cls(values, tuple((name, x.shape) for name, x in tallies.items()))

    def unpacked(self, values: Array) -> Tallies:
        parts = np.split(values, np.cumsum([math.prod(shape[1:]) for _, shape in self.shapes])[:-1], axis=1)
        return {name: part.reshape(shape) for (name, shape), part in zip(self.shapes, parts, strict=True)}


class Batches:
    def __init__(self, job: Job, shared: Shared, device: Any) -> None:
        """`device` is any of those that it will run on."""
        self.job, self.scenarios, self.program = job, shared.scenarios, shared.program
        choices, places = backend.current(), shared.program.structure.extent.places
        # A lone design's numbers serve the whole batch, so that no replicate has to look up its own.
        most = choices.most_scenarios_per_call if len(self.scenarios) > 1 else 1
        self.page_size = int(np.clip(_PLACES_PER_PAGE // places, 1, most))
        self.record_bytes = sum(
            math.prod(shape) * dtype.itemsize for shape, dtype in self.program.record_shapes.values()
        )
        self.size = self._batch_size(self.program, device, job.replicates * min(self.page_size, len(self.scenarios)))
        self._attempts, self._pages = [self.program], Recent[Page](2 * jax.local_device_count() + 2)
        self._programs_on = Recent[Any](8 * jax.local_device_count())
        self._reducers = Recent[Staged](8)
        self._first_calls: dict[Hashable, threading.Lock] = {}
        self._compiled: set[Hashable] = set()
        self._lock = threading.RLock()

    def run(self, page: int, scenario: np.ndarray, number: np.ndarray, device: Any, attempt: int = 0) -> Arrays:
        """The records of these replicates, where `scenario` counts within the page.

        Any trial that does not fit its room is done again with more.
        """

        def on_the_host(results: Any, number: np.ndarray) -> Any:
            return jax.tree.map(lambda x: x[: len(number)], jax.device_get(results))

        parts = self._in_calls(page, scenario, number, device, attempt, on_the_host)
        arrays, fits = parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)
        if not fits.all():
            arrays = {name: array.copy() for name, array in arrays.items()}
            for name, again in self.run(page, scenario[~fits], number[~fits], device, attempt + 1).items():
                arrays[name][~fits] = again
        return arrays

    def tallies(self, index: int, replicates: range, truth: Arrays, device: Any) -> Tallies:
        """Of some replicates of one of its scenarios. Only a trial that is redone has its record copied back."""
        (page, place), descriptions = divmod(index, self.page_size), self.program.descriptions

        def reduce(arrays: Arrays, fits: Array, count: Array) -> _SideBySide:
            with muted():
                return _SideBySide.of(tallies_of(arrays, descriptions, truth, fits & (jnp.arange(len(fits)) < count)))

        def reduced(results: Any, number: np.ndarray) -> tuple[_SideBySide, np.ndarray]:
            arguments = *results, np.int32(len(number))
            reducer = self._reducers.get(
                (index, len(results[1])), lambda: stage(reduce, *arguments, what="A summary", merges_equal=False)
            )
            with self._first_call(("reducer", len(results[1]), device)):
                flat = evaluate(self._on(device, reducer), *arguments)
            flat, fits = jax.device_get((flat, results[1]))
            return flat, number[~fits[: len(number)]]

        number = np.arange(replicates.start, replicates.stop)
        parts, unfit = zip(*self._in_calls(page, np.full(len(number), place), number, device, 0, reduced), strict=True)
        tallies = parts[0].unpacked(functools.reduce(merged, ({"": part.values} for part in parts))[""])
        if (number := np.concatenate(unfit)).size:
            arrays = self.run(page, np.full(len(number), place), number, device, attempt=1)
            with own_settings(), muted():
                tallies = merged(tallies, tallies_of(arrays, descriptions, truth))
        return tallies

    def _in_calls(
        self,
        page: int,
        scenario: np.ndarray,
        number: np.ndarray,
        device: Any,
        attempt: int,
        collect: Callable[..., Any],
    ) -> list[Any]:
        """What `collect` makes of each call's results and replicates. Calls shrink until the device has room."""
        program = self._program(attempt)
        in_turn = program.footprint.must_take_turns and device.platform == "cpu"
        with own_settings(), jax.default_device(device), _turn if in_turn else contextlib.nullcontext():
            parts, done = [], 0
            size = self._batch_size(program, device, len(number)) if attempt else self.size
            while done < len(number):
                size = min(size, self.size)
                some = slice(done, done + size * self._batches_per_call(size))
                try:
                    results = self._call(program, page, scenario[some], number[some], size, device)
                    parts.append(collect(results, number[some]))
                except jax.errors.JaxRuntimeError as error:
                    if size == 1 or not backend.is_out_of_memory(error):
                        raise
                    self.size = min(self.size, size // 2)
                    _batch_in_use.get((program.code, device.platform), list)[:] = [self.size]
                else:
                    done = some.stop
        return parts

    def example_call(self) -> tuple[Any, list[Any]]:
        """The first attempt's jitted program and its flat arguments, to be compiled for another kind of device."""
        with own_settings():
            return self._jitted(self.program, 0, np.zeros(1, int), np.zeros(1, int), self.size, None)

    def _program(self, attempt: int) -> Program:
        with self._lock:
            while attempt >= len(self._attempts):
                self._attempts.append(self.job.program(self.program.structure, self.scenarios, len(self._attempts)))
            return self._attempts[attempt]

    def _batch_size(self, program: Program, device: Any, work: int) -> int:
        choices, footprint = backend.current(), program.footprint
        if self.job.batch_size:
            return footprint.safe_batch(self.job.batch_size, device.platform)
        size = choices.clipped_batch(choices.batch_size(device, footprint.largest_bytes), work)
        size = footprint.safe_batch(size, device.platform)
        in_use = _batch_in_use.get((program.code, device.platform), list)
        if not in_use or (in_use[0] < size and work > _SMALL_BATCHES * in_use[0]):
            in_use[:] = [size]
        return in_use[0]

    def _batches_per_call(self, size: int) -> int:
        return int(np.clip(_BYTES_PER_CALL // (size * self.record_bytes), 1, backend.current().most_batches_per_call))

    def _call(self, program: Program, page: int, scenario: Any, number: Any, size: int, device: Any) -> Any:
        jitted, leaves = self._jitted(program, page, scenario, number, size, device)
        with self._first_call((program, size, device)):
            return jitted(*leaves)

    @contextlib.contextmanager
    def _first_call(self, key: Hashable) -> Iterator[None]:
        """One thread compiles, while those that need the same code wait. Other devices' threads go on."""
        with contextlib.nullcontext() if key in self._compiled else self._first_calls.setdefault(key, threading.Lock()):
            yield
            self._compiled.add(key)

    def _on(self, device: Any, program: Any) -> Any:
        """With its numbers on the device, so that they are not sent again with every call."""
        return self._programs_on.get((id(program), device), lambda: (program, jax.device_put(program, device)))[1]

    def _jitted(self, program: Program, page: int, scenario: Any, number: Any, size: int, device: Any) -> Any:
        """The last batch is filled up with repeats, so that every call has the same shapes."""
        shape, count = (self._batches_per_call(size), size), -(-len(number) // size)
        keys = Keys.of(self.job.seed, np.resize(number, shape), program.structure.purposes)
        numbers = self._pages.get((page, device), lambda: jax.device_put(self._page(page), device))
        parts = self._on(device, program.parts)
        return program.batched(parts, numbers, np.resize(scenario, shape).astype(np.int32), keys, count)

    def _page(self, page: int) -> Page:
        scenarios = self.scenarios[page * self.page_size :][: self.page_size]
        models = [self.job.designs[scenario].model.within(self.program.structure) for scenario in scenarios]
        each = [Page(model.numbers, model.places) for model in models]
        return jax.tree.map(lambda *x: np.stack([*x, *x[:1] * (self.page_size - len(x))]), *each)
