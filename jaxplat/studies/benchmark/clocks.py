"""Timing one case on one kind of device, in the process that calls it."""

from __future__ import annotations

import functools
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from ...base.errors import AnalysisWarning
from ...compute import backend, philox
from ...design.design import Design
from ...simulation.simulate import simulate
from ...simulation.studies import Studies
from .cases import CASES

COMPARED_REPLICATES = 64
_MOST_REPLICATES = 2**20  # of all scenarios together, which bounds the memory that the results take
_NUMBERS_PER_CALL = {"cpu": 2**20, "gpu": 2**28}


class Timing(NamedTuple):
    device: str
    case: str
    compile_seconds: float  # the first call's time, less that of the same call repeated
    replicates: int  # of all scenarios together
    replicates_per_second: float
    times_random_numbers: float
    host_peak_gb: float
    device_peak_gb: float  # NaN for a CPU


def once(function: Callable[[], Any]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def time_case(name: str, seconds: float, trace: str | None = None) -> tuple[Timing, np.ndarray]:
    """The timing of a warm run that lasts about `seconds`, and numbers by which to compare devices."""
    scenarios, device = CASES[name].scenarios(), backend.local_devices()[0]

    def study(replicates: int) -> Studies:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AnalysisWarning)
            return simulate(scenarios, CASES[name].analysis, replicates, 1, progress=False)

    replicates = COMPARED_REPLICATES
    first = once(lambda: study(replicates))
    taken = again = once(lambda: study(replicates))
    most = _MOST_REPLICATES // len(scenarios)
    while taken < seconds / 2 and replicates < most:
        replicates = min(int(replicates * min(seconds / taken, 64)), most)
        if backend.current().name == "gpu":  # More work gets a larger batch, which must be compiled.
            study(replicates)
        taken = once(functools.partial(study, replicates))
    total, peaks = replicates * len(scenarios), (_host_peak(), _device_peak(device))
    if trace is not None:
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0
        with jax.profiler.trace(trace, profiler_options=options):
            study(max(replicates // 16, COMPARED_REPLICATES))
    floor = random_number_seconds(next(iter(scenarios.values())))
    timing = Timing(device.device_kind, name, first - again, total, total / taken, taken / total / floor, *peaks)
    return timing, _numbers(study(COMPARED_REPLICATES))


def random_number_seconds(design: Design, rounds: int = 5) -> float:
    """The time to draw one replicate's uniforms and do nothing with them, on every core or device."""
    structure, choices, devices = design.model.structure, backend.current(), backend.local_devices()
    places, streams = structure.extent.places, len(structure.purposes)
    batch = max(_NUMBERS_PER_CALL["cpu" if devices[0].platform == "cpu" else "gpu"] // (places * streams), 1)
    keys = philox.keys(1, np.arange(batch)[:, None], np.arange(streams))
    draw = jax.jit(lambda keys: philox.uniforms(keys, places), compiler_options=choices.compiler_options(hurried=False))
    threads, calls = choices.threads(len(devices)), 16

    def work(thread: int) -> None:
        with jax.enable_x64():
            on_device = jax.device_put(keys, devices[thread % len(devices)])
            for _ in range(calls):
                draw(on_device).block_until_ready()

    with ThreadPoolExecutor(threads) as pool:
        times = [once(lambda: list(pool.map(work, range(threads)))) for _ in range(rounds + 1)]
    return float(np.median(times[1:])) / (threads * calls * batch)


def _numbers(studies: Studies) -> np.ndarray:
    arrays = [(study["rr"].value, study["rr"].std_error, study["test"].p_value) for study in studies.values()]
    return np.concatenate([np.ravel(x) for each in arrays for x in each])


def _device_peak(device: Any) -> float:
    return (device.memory_stats() or {}).get("peak_bytes_in_use", np.nan) / 1e9


def _host_peak() -> float:
    if sys.platform == "win32":
        return np.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
