"""Running the replicates of some scenarios that share a program, on one device."""

from __future__ import annotations

import contextlib
import math
import threading
from typing import Any

import jax
import numpy as np

from ..compute import backend
from ..compute.arrays import own_settings
from ..compute.compilation import Recent
from ..design.streams import Keys
from .records import Arrays
from .replicate import Page, Program
from .sharing import Job, Shared

_BYTES_PER_CALL = 2**22
_PLACES_PER_PAGE = 2**22
_SMALL_BATCHES = 64  # Running this many batches of a size already compiled is quicker than compiling a larger one.
_turn = threading.Lock()
_batch_in_use: Recent[list[int]] = Recent(32)  # by program and kind of device


class Batches:
    def __init__(self, job: Job, shared: Shared, device: Any) -> None:
        """`device` is any of those that it will run on."""
        self.job, self.scenarios, self.program = job, shared.scenarios, shared.program
        choices, places = backend.current(), shared.program.structure.extent.places
        self.page_size = int(np.clip(_PLACES_PER_PAGE // places, 1, choices.most_scenarios_per_call))
        self.record_bytes = sum(
            math.prod(shape) * dtype.itemsize for shape, dtype in self.program.record_shapes.values()
        )
        self.size = self._batch_size(self.program, device, job.replicates * min(self.page_size, len(self.scenarios)))
        self._attempts, self._pages = [self.program], Recent[Page](2 * jax.local_device_count() + 2)
        self._compiled: set[Any] = set()
        self._lock = threading.RLock()

    def run(self, page: int, scenario: np.ndarray, number: np.ndarray, device: Any, attempt: int = 0) -> Arrays:
        """The records of these replicates, where `scenario` counts within the page.

        Any trial that does not fit its room is done again with more.
        """
        program = self._program(attempt)
        in_turn = program.footprint.must_take_turns and device.platform == "cpu"
        with own_settings(), jax.default_device(device), _turn if in_turn else contextlib.nullcontext():
            parts, done = [], 0
            size = self._batch_size(program, device, len(number)) if attempt else self.size
            while done < len(number):
                size = min(size, self.size)
                some = slice(done, done + size * self._batches_per_call(size))
                try:
                    parts.append(self._call(program, page, scenario[some], number[some], size, device))
                except jax.errors.JaxRuntimeError as error:
                    if size == 1 or not backend.is_out_of_memory(error):
                        raise
                    self.size = min(self.size, size // 2)
                    _batch_in_use.get((program.code, device.platform), list)[:] = [self.size]
                else:
                    done = some.stop
        arrays, fits = parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)
        if not fits.all():
            arrays = {name: array.copy() for name, array in arrays.items()}
            for name, again in self.run(page, scenario[~fits], number[~fits], device, attempt + 1).items():
                arrays[name][~fits] = again
        return arrays

    def lowered(self, platform: str) -> Any:
        """The first attempt's program as exported for a platform, such as "cuda"."""
        with own_settings():
            jitted, leaves = self._jitted(self.program, 0, np.zeros(1, int), np.zeros(1, int), self.size, None)
            return jax.export.export(jitted, platforms=[platform])(*leaves)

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
        first_use = (program, size, device) not in self._compiled
        with self._lock if first_use else contextlib.nullcontext():  # Otherwise every thread would compile it.
            results = jitted(*leaves)
            self._compiled.add((program, size, device))
        return jax.tree.map(lambda x: x[: len(number)], jax.device_get(results))

    def _jitted(self, program: Program, page: int, scenario: Any, number: Any, size: int, device: Any) -> Any:
        """The last batch is filled up with repeats, so that every call has the same shapes."""
        shape, count = (self._batches_per_call(size), size), -(-len(number) // size)
        repeated = np.resize(np.arange(len(number)), shape)
        keys = Keys(*(x[repeated] for x in Keys.of(self.job.seed, number, program.structure.purposes)))
        numbers = self._pages.get((page, device), lambda: jax.device_put(self._page(page), device))
        return program.batched(numbers, scenario[repeated].astype(np.int32), keys, count)

    def _page(self, page: int) -> Page:
        scenarios = self.scenarios[page * self.page_size :][: self.page_size]
        models = [self.job.designs[scenario].model.within(self.program.structure) for scenario in scenarios]
        each = [Page(model.numbers, model.places) for model in models]
        return jax.tree.map(lambda *x: np.stack([*x, *x[:1] * (self.page_size - len(x))]), *each)
