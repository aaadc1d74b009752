"""Clocks, and peak memory in a fresh process."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any


def once(function: Callable[[], Any]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def medians(*functions: Callable[[], Any], rounds: int = 15) -> list[float]:
    """Each function's median warm time. They take turns, so that a slow spell of the machine hits all alike."""
    times = [[once(function) for function in functions] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def in_fresh_process(code: str) -> tuple[list[str], float]:
    """The words that `code` prints, and the process's peak memory in GB. Linux only."""
    peak = "\nprint([line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')][0])"
    *words, kilobytes = subprocess.run(
        [sys.executable, "-c", code + peak], stdout=subprocess.PIPE, text=True, check=True
    ).stdout.split()
    return words, int(kilobytes) * 1024 / 1e9


def show(what: str, figure: str) -> None:
    print(f"{what:<66}{figure}", flush=True)
