"""Gathering every scenario's replicates: those in a checkpoint, and then the rest as they finish."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ..base import limits
from .checkpoint import Checkpoint
from .cluster import Executor
from .executors import Finished
from .records import Arrays, completed, same_numbers
from .runner import Chunk, Outline, Piece

_MOST_STORED_BYTES = 16 * 2**30
_RECHECKED_PER_RUN, _RECHECKED_PER_RANGE = 32, 2


class Gathering:
    def __init__(self, executor: Executor, outlines: Sequence[Outline], replicates: int) -> None:
        each = sum(math.prod(shape) * dtype.itemsize for x in outlines for shape, dtype in x.shapes.values())
        limits.check(
            replicates * each, _MOST_STORED_BYTES, "bytes of results to keep", 'Return less, or use keep="summaries".'
        )
        self._executor, self._outlines = executor, outlines
        self._done = np.zeros((len(outlines), replicates), bool)
        self.arrays: list[Arrays] = [
            {name: np.empty((replicates, *shape), dtype) for name, (shape, dtype) in outline.shapes.items()}
            for outline in outlines
        ]

    def resume(self, stores: Sequence[Checkpoint]) -> Path | None:
        """Keep the stored replicates. If this analysis does not give the same, return the folder that shows it.

        An analysis is known by its results, not its code, so a checkpoint outlives edits that change none. A few
        replicates of each earlier run are done again and compared. Two analyses that return only yes or no could
        agree on those few, so with plain arrays or a rule's own functions, whatever another program wrote is compared
        in full.
        """
        doubted: dict[Piece, Arrays] = {}
        for scenario, (store, outline) in enumerate(zip(stores, self._outlines, strict=False)):
            runs = set()
            for replicates, arrays, digest, run in store.finished():
                if not set(outline.shapes) <= set(whole := completed(arrays, outline.shapes)):
                    return store.folder
                count = _RECHECKED_PER_RUN if run not in runs else 0 if run else _RECHECKED_PER_RANGE
                count = len(replicates) if outline.digest and digest != outline.digest else count
                if count:
                    doubted[Piece(scenario, replicates[:count])] = {name: x[:count] for name, x in arrays.items()}
                runs.add(run)
                if any(whole[name].shape[1:] != shape for name, (shape, _) in outline.shapes.items()):
                    return store.folder
                self._keep(Piece(scenario, replicates), whole)
        chunks = _packed(doubted, self._outlines, self._done.size / (4 * self._executor.threads), split=False)
        with contextlib.closing(self._executor.run(chunks)) as again:
            differing = (piece for piece, fresh in again if not same_numbers(doubted[piece], fresh))
            return next((stores[piece.scenario].folder for piece in differing), None)

    def finish(self, stores: Sequence[Checkpoint], progress: bool | None) -> None:
        """Run whatever is still to do."""
        gaps = [
            Piece(scenario, range(start, stop))
            for scenario, done in enumerate(self._done)
            for start, stop in np.flatnonzero(np.diff(np.concatenate([[True], done, [True]]))).reshape(-1, 2).tolist()
        ]
        with contextlib.closing(finished(self._executor, self._outlines, gaps, self._done.size, progress)) as pieces:
            for piece, arrays in pieces:
                if stores:
                    stores[piece.scenario].add(piece.replicates, arrays, self._outlines[piece.scenario].digest)
                self._keep(piece, arrays)

    def _keep(self, piece: Piece, arrays: Arrays) -> None:
        where = slice(piece.replicates.start, piece.replicates.stop)
        wanted = len(self._done[piece.scenario, where])
        for name, array in self.arrays[piece.scenario].items():
            array[where] = arrays[name][:wanted]
        self._done[piece.scenario, where] = True


def finished(
    executor: Executor, outlines: Sequence[Outline], gaps: Sequence[Piece], total: int, progress: bool | None
) -> Finished:
    """Run the gaps in a study of `total` replicates, with a progress bar."""
    from tqdm import tqdm

    options = {"delay": 0 if progress else 2, "disable": progress is not None and not progress, "mininterval": 0.5}
    bar = tqdm(total=total, initial=total - sum(len(gap.replicates) for gap in gaps), unit=" trials", **options)
    with bar, contextlib.closing(executor.run(_packed(gaps, outlines, total / (4 * executor.threads)))) as pieces:
        for piece, arrays in pieces:
            yield piece, arrays
            bar.update(len(piece.replicates))


def _packed(pieces: Iterable[Piece], outlines: Sequence[Outline], share: float, *, split: bool = True) -> list[Chunk]:
    """Chunks of whole batches, and of about a `share` at most, which keeps every thread busy to the end."""
    chunks: list[Chunk] = []
    page, room = None, 0
    for piece in sorted(pieces, key=lambda piece: outlines[piece.scenario].page):
        outline, replicates = outlines[piece.scenario], piece.replicates
        while replicates:
            if outline.page != page or room <= 0:
                chunks.append([])
                page = outline.page
                room = outline.batch * math.ceil(min(outline.most_per_chunk, share) / outline.batch)
            taken = room if split else len(replicates)
            chunks[-1].append(piece._replace(replicates=replicates[:taken]))
            room, replicates = room - len(replicates[:taken]), replicates[taken:]
    return chunks
