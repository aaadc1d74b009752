"""Every case on every kind of device. Each runs in a new process, so that its start is cold and its memory its own."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

from .clocks import Timing, time_case

TOLERANCE = 1e-9


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def platforms() -> list[str]:
    """The CPU, and then any accelerator. Another process looks, since JAX keeps most of a GPU once it has seen it."""
    return list(dict.fromkeys(["cpu", in_new_process(jax.default_backend)]))


def timings(cases: Sequence[str], seconds: float, trace: str | None) -> Iterator[tuple[Timing, float]]:
    """Each timing, and the largest difference of its results from the CPU's (NaN for the CPU itself)."""
    found = platforms()
    for case in cases:
        for platform in found:
            folder = trace and os.path.join(trace, f"{platform}-{case}")
            timing, numbers = in_new_process(_time_on, platform, case, seconds, folder)
            if platform == "cpu":
                on_cpu = numbers
            yield timing, np.nan if platform == "cpu" else largest_difference(numbers, on_cpu)


def largest_difference(numbers: np.ndarray, reference: np.ndarray) -> float:
    """Relative to the reference where that exceeds 1. A value that only one side lacks differs infinitely."""
    same = (numbers == reference) | (np.isnan(numbers) & np.isnan(reference))
    with np.errstate(invalid="ignore"):
        gaps = np.abs(numbers - reference) / np.maximum(np.abs(reference), 1)
    return float(np.where(same, 0.0, np.where(np.isnan(gaps), np.inf, gaps)).max())


def _time_on(platform: str, case: str, seconds: float, trace: str | None) -> tuple[Timing, np.ndarray]:
    jax.config.update("jax_enable_compilation_cache", False)
    if platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
    return time_case(case, seconds, trace)
