"""`carve`: platform trials cut out of a parallel three-arm trial, to show what sharing controls buys."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..base import limits
from ..base.errors import InputError, between, muted, shown, warn, whole
from ..compute.arrays import Array, Bool, Int, float64
from ..compute.footprint import over_batches
from ..compute.staging import require_function, stage
from ..results.display import Displayed
from ..results.estimate import Estimate
from ..trials.trial import Trial

# For each assignment, the windows of: the first arm alone, the second alone, both in full, and both in part.
_ASSIGNMENTS = tuple(itertools.permutations(range(4)))
_ROWS_AT_ONCE = 250_000
_MOST_MARKS = 1_000_000_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Carved(Displayed):
    """Platform trials that are subsets of one parallel trial: so many draws for each of 24 assignments."""

    arm_size: int  # of each active arm
    controls: int
    shared_controls: int  # those that serve both arms
    kept: Bool[Array, "draw row"]
    _parallel: Trial

    @property
    def share(self) -> float:
        """The share of controls that serve both arms, as achieved in whole numbers."""
        return self.shared_controls / self.controls

    @property
    def notes(self) -> tuple[str, ...]:
        """What was noted about the parallel trial."""
        return self._parallel.notes

    def __len__(self) -> int:
        return len(self.kept)

    def trial(self, draw: int) -> Trial:
        """One of the platform trials. Rows that it leaves out have a count of 0.

        Args:
            draw: Its number, from 0.

        Returns:
            The trial.
        """
        return self._parallel.with_counts(self.kept[whole("draw", draw, 0, len(self) - 1)])

    @float64
    def analyze(self, analysis: Callable[[Trial], Any]) -> Any:
        """The analysis of every draw, under `vmap`.

        Args:
            analysis: A function of a `Trial`, as for `simulate`.

        Returns:
            What it returns, with a leading axis of draws on every array.
        """
        require_function(analysis, "The analysis")
        parallel = self._parallel

        def of_subset(kept: Array) -> Any:
            with muted():
                output = analysis(parallel.with_counts(kept))
            # Every draw's influence function would fill the memory.
            return jax.tree.map(_without_influence, output, is_leaf=lambda x: isinstance(x, Estimate))

        staged = stage(of_subset, self.kept[0], what="The analysis")
        return over_batches(staged, self.kept, _ROWS_AT_ONCE // self.kept.shape[1])

    def _display(self) -> tuple[str, pd.DataFrame]:
        sizes = {name: [getattr(self, name)] for name in ("arm_size", "controls", "shared_controls", "share")}
        return f"{len(self):,} platform trials carved from a parallel trial", pd.DataFrame(sizes)


def carve(trial: Trial, arm_size: int, share: float, draws: int = 500, seed: int = 0) -> Carved:
    """Resample a parallel trial of two active arms into platform trials, using nobody twice.

    Its four chronological windows become: one for each arm alone, and two for both. Within a window the
    arms are equally large. Every assignment of those types to the windows is drawn equally often.

    Args:
        trial: A trial with four windows. With any other number, its rows are cut into quarters by window
            and then by entry, or else in the order given.
        arm_size: The participants of each active arm.
        share: The share of controls that serve both arms.
        draws: How many trials for each of the 24 assignments.
        seed: Fixes them.

    Returns:
        The `Carved` trials.

    >>> import jaxplat as jp
    >>> windows, strata = [{"per_arm": 100}] * 4, {"all": {"risk": 0.2}}
    >>> trial = jp.Design(outcome="binary", arms={"A": 0.5, "B": 0.7}, strata=strata, windows=windows).sample()
    >>> carved = carve(trial, arm_size=200, share=0.5, draws=1)
    >>> len(carved), carved.controls
    (24, 267)
    """
    if not isinstance(trial, Trial) or len(trial.arms) != 2 or trial.counts is not None:
        raise InputError("carve needs a Trial with a control, two active arms, and one row per participant.")
    arm_size, draws = whole("arm_size", arm_size, 1, limits.ROWS), whole("draws", draws, 1, limits.REPLICATES)
    share = share if share in (0, 1) else between("share", share, 0, 1)
    limits.check(len(_ASSIGNMENTS) * draws * len(trial.time), _MOST_MARKS, "rows in all the draws", "Take fewer draws.")
    trial = _in_quarters(trial)
    both = round(2 * share * arm_size / (1 + share))
    alone = arm_size - both
    available = trial.enrollment().to_numpy()
    wanted = np.array([_sizes(available, assignment, alone, both) for assignment in _ASSIGNMENTS])
    if (wanted > available).any():
        _, arm, window = np.argwhere(wanted > available)[0]
        raise InputError(
            f"Arms of {arm_size:,} with a share of {share:g} cannot be had without using someone twice: they take "
            f"{wanted[:, arm, window].max():,} from {shown((trial.control, *trial.arms)[arm])} in window "
            f"{shown(trial.windows[window])}, which has {available[arm, window]:,}. Take smaller arms."
        )

    random = np.random.default_rng(whole("seed", seed, 0, 2**63 - 1))
    window_of_row = trial.protocol.cells.window_of_cell[trial.cell]
    kept = np.zeros((len(_ASSIGNMENTS) * draws, len(trial.time)), bool)
    for arm, window in np.ndindex(available.shape):
        rows = np.flatnonzero((trial.arm == arm) & (window_of_row == window))
        kept[:, rows] = random.permuted(np.arange(len(rows)) < wanted[:, arm, window].repeat(draws)[:, None], axis=1)
    return Carved(arm_size, 2 * alone + both, both, kept, trial)


def _sizes(available: np.ndarray, assignment: tuple[int, ...], alone: int, both: int) -> Int[Array, "arm window"]:
    first, second, full, part = assignment
    sizes = np.zeros(available.shape, int)
    sizes[[0, 1], first] = sizes[[0, 2], second] = alone
    sizes[:, full] = min(both, available[:, full].min())
    sizes[:, part] = both - sizes[0, full]
    return sizes


def _in_quarters(trial: Trial) -> Trial:
    """With four windows, and a schedule that follows whichever rows are kept."""
    cells, cell, notes = trial.protocol.cells, trial.cell, trial.remarks
    if len(cells.windows) != 4:
        dated = trial.entry is not None and trial.protocol.designed
        if not dated:
            notes = (*notes, "The rows were cut into four windows in their given order, as if that of enrollment.")
            warn(notes[-1])
        order = np.lexsort((np.asarray(trial.entry) if dated else np.zeros(len(cell)), cells.window_of_cell[cell]))
        cell = cells.code(np.argsort(order) * 4 // len(cell), cells.stratum_of_cell[cell])
        cells = dataclasses.replace(cells, windows=(1, 2, 3, 4), merged=None)
    protocol = dataclasses.replace(trial.protocol, cells=cells, schedule=((True,) * 4,) * 2, stated=False)
    return dataclasses.replace(trial, cell=cell, protocol=protocol, remarks=notes)


def _without_influence(result: Any) -> Any:
    return result.without_rows() if isinstance(result, Estimate) else result
