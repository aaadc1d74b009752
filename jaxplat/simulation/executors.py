"""Spreading ranges of replicates over threads and devices, or over a Dask cluster."""

from __future__ import annotations

import concurrent.futures
import itertools
import os
import queue
import threading
import uuid
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.errors import InputError
from ..design.analysis import Analysis
from ..design.design import Design
from .records import Arrays
from .runner import Runner, runner_for

Finished = Generator[tuple[range, Arrays], None, None]

_on_this_worker: dict[str, Runner] = {}
_worker_lock = threading.Lock()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_here(runner: Runner, seed: int, chunks: Sequence[range], batch: int, threads: int) -> Finished:
    """Each thread keeps one device busy. One XLA computation seldom fills several cores; concurrent ones do."""
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in itertools.islice(itertools.cycle(jax.local_devices()), threads):
        idle.put(device)

    def run(chunk: range) -> tuple[range, Arrays]:
        device = idle.get()
        try:
            return chunk, runner.run(seed, np.array(chunk), batch, device)
        finally:
            idle.put(device)

    waiting = iter(chunks)
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        # Only a few chunks are ever in flight, so that memory stays flat and an interrupt is prompt.
        running = {pool.submit(run, chunk) for chunk in itertools.islice(waiting, threads)}
        while running:
            done, running = concurrent.futures.wait(running, return_when=concurrent.futures.FIRST_COMPLETED)
            running |= {pool.submit(run, chunk) for chunk in itertools.islice(waiting, len(done))}
            yield from (future.result() for future in done)


class _Job(NamedTuple):
    name: str
    design: Design
    analysis: Analysis
    keep_covariance: bool | None
    seed: int
    batch: int | None


def run_on_cluster(client: Any, runner: Runner, seed: int, chunks: Sequence[range], batch: int | None) -> Finished:
    """Dask runs a lost worker's chunks again elsewhere, and they come out the same."""
    try:
        import distributed
    except ImportError:
        distributed = None  # type: ignore[assignment]
    if distributed is None or not isinstance(client, distributed.Client):
        raise InputError('client must be a dask.distributed.Client. To install Dask: pip install "dask[distributed]"')
    job = _Job(uuid.uuid4().hex, runner.design, runner.analysis, runner.keep_covariance, seed, batch)
    futures = {client.submit(_run_on_worker, job, chunk, key=f"jaxplat-{job.name}-{chunk.start}") for chunk in chunks}
    try:
        for future, result in distributed.as_completed(futures, with_results=True, loop=client.loop):
            futures.discard(future)
            future.release()
            yield result
    finally:
        client.cancel(list(futures))


def _run_on_worker(job: _Job, chunk: range) -> tuple[range, Arrays]:
    with _worker_lock:
        if job.name not in _on_this_worker:
            if len(_on_this_worker) >= 4:
                del _on_this_worker[next(iter(_on_this_worker))]
            _on_this_worker[job.name] = runner_for(job.design, job.analysis, job.keep_covariance)
        runner = _on_this_worker[job.name]
    device = jax.local_devices()[threading.get_native_id() % jax.local_device_count()]
    return chunk, runner.run(job.seed, np.array(chunk), runner.footprint.batch_size(device, job.batch), device)
