"""`simulate`: an analysis on many trials drawn from a design."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..base import limits
from ..base.errors import warn, whole
from ..base.files import PathLike
from ..design.analysis import Analysis
from ..design.design import LARGEST_SEED, Design, require_design
from .executors import Finished, cores, run_here, run_on_cluster
from .records import Arrays, same_numbers
from .runner import runner_for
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

    def run(chunks: list[range]) -> Finished:
        if client is None:
            return run_here(runner, seed, chunks, batch, threads)
        return run_on_cluster(client, runner, seed, chunks, batch_size)

    store = None if checkpoint is None else Checkpoint(checkpoint, manifest)
    has_plain_arrays = any(description["type"] == "array" for description in runner.descriptions.values())
    program = runner.program if store and has_plain_arrays else ""
    if store:
        _resume(store, set(arrays), program, run, keep)

    per_chunk = min(_ROWS_PER_CHUNK / design.participants, replicates / (4 * threads))
    finished = run(_chunks(done, batch * math.ceil(per_chunk / batch)))
    delay, hidden = 0 if progress else 2, progress is not None and not progress
    bar = tqdm(total=replicates, initial=int(done.sum()), unit=" trials", delay=delay, disable=hidden, mininterval=0.5)
    with bar, contextlib.closing(finished):
        for chunk, part in finished:
            if store:
                store.add(chunk, part, program)
            keep(chunk, part)
            bar.update(len(chunk))

    study = Study({**manifest, "sampled_truth": design.event_times is not None}, arrays, truth, design)
    for note in study.notes:
        warn(note)
    return study


def _resume(
    store: Checkpoint,
    names: set[str],
    program: str,
    run: Callable[[list[range]], Finished],
    keep: Callable[[range, Arrays], None],
) -> None:
    """`keep` the stored replicates, or refuse them if this analysis does not give the same.

    An analysis is known by its results, not its code, so a checkpoint outlives edits that change none. A few
    estimates settle that, but a few yes-or-no results may agree by chance. So with a `program` digest, whatever
    another program wrote is checked in full.
    """
    doubted: dict[range, Arrays] = {}
    for position, (chunk, part, writer) in enumerate(store.finished()):
        if not names <= set(part):
            raise store.mismatch("analysis")
        if program and writer != program:
            doubted[chunk] = part
        elif position == 0:
            doubted[chunk[:_REPLICATES_RECHECKED]] = {name: x[:_REPLICATES_RECHECKED] for name, x in part.items()}
        keep(chunk, part)
    with contextlib.closing(run(list(doubted))) as again:
        if not all(same_numbers(doubted[chunk], fresh) for chunk, fresh in again):
            raise store.mismatch("analysis")


def _chunks(done: np.ndarray, size: int) -> list[range]:
    """The replicates still to do, in ranges of at most `size`."""
    gaps = np.flatnonzero(np.diff(np.concatenate([[True], done, [True]]))).reshape(-1, 2).tolist()
    return [range(first, min(first + size, stop)) for start, stop in gaps for first in range(start, stop, size)]
