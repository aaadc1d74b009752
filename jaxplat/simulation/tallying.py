"""`keep="summaries"`: all but a study's first few replicates are reduced to tallies, where they are computed."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import muted
from ..compute.arrays import own_settings
from ..results.summaries import Tallies, merged
from .checkpoint import Checkpoint, mismatch
from .cluster import Executor
from .gathering import finished
from .records import SUMMARIES, Arrays
from .runner import Outline, Piece
from .tables import tallies_of

# These are kept whole. They give the results their labels, carry the checks' flags, and tell a checkpoint's analysis.
FIRST_REPLICATES = 32


def tallied(
    executor: Executor,
    outlines: Sequence[Outline],
    first: Sequence[Arrays],
    truths: Sequence[Arrays],
    replicates: int,
    stores: Sequence[Checkpoint],
    progress: bool | None,
) -> list[Tallies]:
    """Each scenario's, over all its replicates, given the records of the `first`."""
    tallies, gaps = [], []
    for scenario, (outline, arrays, truth) in enumerate(zip(outlines, first, truths, strict=True)):
        with own_settings(), muted():
            tallies.append(tallies_of(arrays, outline.descriptions, truth))
        done = len(arrays["participants"])
        # The ranges come in order. One that runs past the end cannot be cut, so its replicates are run again.
        for some, stored, digest, _ in stores[scenario].finished(SUMMARIES) if stores else ():
            if some.start < done or some.stop > replicates:
                continue
            if outline.digest and digest != outline.digest:  # See `Gathering.resume`.
                ((_, fresh),) = executor.run([[Piece(scenario, some, truth)]])
                if not _agree(stored, fresh):
                    raise mismatch(stores[scenario].folder, "analysis")
            gaps.append(Piece(scenario, range(done, some.start), truth))
            tallies[-1], done = merged(tallies[-1], stored), some.stop
        gaps.append(Piece(scenario, range(done, replicates), truth))

    with contextlib.closing(finished(executor, outlines, gaps, replicates * len(outlines), progress)) as pieces:
        for (scenario, some, _), fresh in pieces:
            if stores:
                stores[scenario].add(some, fresh, outlines[scenario].digest, SUMMARIES)
            tallies[scenario] = merged(tallies[scenario], fresh)
    return tallies


def listed(truth: Arrays) -> list[Any]:
    """For a checkpoint's manifest. JSON has no NaN or infinity, so the numbers are text."""
    return [repr(x) for name in sorted(truth) for x in np.ravel(truth[name]).astype(float).tolist()]


def _agree(stored: Tallies, fresh: Tallies) -> bool:
    """In their counts and sums."""
    return all(name in fresh and np.allclose(x[:2], fresh[name][:2], 1e-8, 1e-8, True) for name, x in stored.items())
