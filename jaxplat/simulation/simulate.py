"""`simulate`: an analysis on many trials drawn from a design."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import jax
import numpy as np

from ..core import limits
from ..core.errors import warn, whole
from ..core.files import PathLike
from ..design.analysis import Analysis
from ..design.design import LARGEST_SEED, Design, require_design
from .executors import cores, run_here, run_on_cluster
from .records import Arrays, same_numbers
from .runner import Runner, runner_for
from .storage import Checkpoint
from .study import Study

_ROWS_PER_CHUNK = 5_000_000  # about a third of a second's work
_REPLICATES_RECHECKED = 32
_MOST_STORED_BYTES = 16 * 2**30


def simulate(
    design: Design,
    analysis: Analysis,
    replicates: int = 1000,
    seed: int = 0,
    *,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    threads: int | None = None,
    keep_covariance: bool | None = None,
) -> Study:
    """Run an analysis on many simulated trials. Replicate i depends only on the design, the seed and i.

    Args:
        design: What to draw the trials from.
        analysis: A function of a `Trial` that returns an Estimate, a test or an array, or a dict of those.
            It is traced by JAX, and run once more on the population for the true values.
        replicates: How many trials.
        seed: Fixes the trials.
        client: A `dask.distributed.Client` to run on.
        checkpoint: A folder for finished replicates. Run again to resume, or to extend the study.
        progress: Show a progress bar; by default only once a run has taken two seconds.
        batch_size: Replicates per compiled call; by default sized to the device's memory.
        threads: Concurrent batches; by default one per core, and at least one per device.
        keep_covariance: Keep each Estimate's covariance, which simultaneous intervals need; by default
            only for those of up to 32 rows.
    """
    from tqdm import tqdm

    require_design(design)
    replicates, seed = whole("replicates", replicates, 1, limits.REPLICATES), whole("seed", seed, 0, LARGEST_SEED)
    devices = jax.local_devices()
    threads = max(cores() * (devices[0].platform == "cpu"), len(devices)) if threads is None else threads
    threads = whole("threads", threads, 1, 4096)
    batch_size = None if batch_size is None else whole("batch_size", batch_size, 1, 2**20)
    runner = runner_for(design, analysis, keep_covariance)
    limits.check(replicates * runner.record_bytes, _MOST_STORED_BYTES, "bytes of results to keep", "Return less.")
    batch = runner.footprint.batch_size(devices[0], batch_size)
    manifest = {"design": design.to_dict(), "seed": seed, "results": runner.descriptions}
    truth = runner.truth

    arrays = {name: np.empty((replicates, *x.shape), x.dtype) for name, x in runner.record_shapes.items()}
    done = np.zeros(replicates, bool)

    def keep(chunk: range, part: Arrays) -> None:
        wanted = len(done[chunk.start : chunk.stop])
        for name, array in arrays.items():
            array[chunk.start : chunk.stop] = part[name][:wanted]
        done[chunk.start : chunk.stop] = True

    store = None if checkpoint is None else Checkpoint(checkpoint, manifest)
    for position, (chunk, part) in enumerate(store.finished() if store else ()):
        if store and (
            not set(arrays) <= set(part) or (position == 0 and not _reproduces(runner, seed, batch, chunk, part))
        ):
            raise store.mismatch("analysis")
        keep(chunk, part)

    per_chunk = min(_ROWS_PER_CHUNK / design.participants, replicates / (4 * threads))
    chunks = _chunks(done, batch * math.ceil(per_chunk / batch))
    if client is None:
        finished = run_here(runner, seed, chunks, batch, threads)
    else:
        finished = run_on_cluster(client, runner, seed, chunks, batch_size)
    delay, hidden = 0 if progress else 2, progress is not None and not progress
    bar = tqdm(total=replicates, initial=int(done.sum()), unit=" trials", delay=delay, disable=hidden, mininterval=0.5)
    with bar, contextlib.closing(finished):
        for chunk, part in finished:
            if store:
                store.add(chunk, part)
            keep(chunk, part)
            bar.update(len(chunk))

    study = Study({**manifest, "sampled_truth": design.event_times is not None}, arrays, truth, design)
    for note in study.notes:
        warn(note)
    return study


def _reproduces(runner: Runner, seed: int, batch: int, chunk: range, stored: Arrays) -> bool:
    """An analysis is known by its results, not its code, so a checkpoint outlives edits that change none."""
    numbers = np.array(chunk[:_REPLICATES_RECHECKED])
    fresh = runner.run(seed, numbers, batch, jax.local_devices()[0])
    return same_numbers({name: array[: len(numbers)] for name, array in stored.items()}, fresh)


def _chunks(done: np.ndarray, size: int) -> list[range]:
    """The replicates still to do, in ranges of at most `size`."""
    gaps = np.flatnonzero(np.diff(np.concatenate([[True], done, [True]]))).reshape(-1, 2).tolist()
    return [range(first, min(first + size, stop)) for start, stop in gaps for first in range(start, stop, size)]
