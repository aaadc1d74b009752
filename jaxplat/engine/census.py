"""Who is in each comparison: the small tables behind diagnostics and event counts."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from ..base import limits
from ..base.arrays import Array, namespace, segment_max, segment_sum
from ..trials.cells import Grouping
from ..trials.trial import Protocol
from .compress import Atoms

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


@dataclasses.dataclass(frozen=True, eq=False)
class Census:
    """Along `side`, 0 is the arm and 1 its concurrent controls. A `pair` is a level of `by` and a window."""

    atoms: Atoms
    protocol: Protocol
    grouping: Grouping
    times: np.ndarray

    @functools.cached_property
    def people(self) -> Float[Array, "cell arm_and_control"]:
        return segment_sum(self.atoms.mass, self._home, self._homes).reshape(self.grouping.cells.size, -1)

    @functools.cached_property
    def enrolled(self) -> Float[Array, "window arm"]:
        return self.people.reshape(len(self.protocol.cells.windows), -1, self.people.shape[1]).sum(axis=1)[:, 1:]

    @functools.cached_property
    def is_open(self) -> Bool[Array, "arm window"]:
        """A schedule that was read from the rows follows their counts, which resampling changes."""
        schedule = np.array(self.protocol.schedule)
        return schedule if self.protocol.stated else schedule & (self.enrolled.T > 0)

    @functools.cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's pair, and each pair's level and window."""
        windows = len(self.protocol.cells.windows)
        pairs, pair_of_cell = np.unique(
            self.grouping.level_of_cell * windows + self.protocol.cells.window_of_cell, return_inverse=True
        )
        return pair_of_cell, pairs // windows, pairs % windows

    @functools.cached_property
    def by_block(self) -> Float[Array, "block side arm"]:
        return segment_sum(self._sides(self.people), self.grouping.block_of_cell, self.grouping.blocks)

    @functools.cached_property
    def needed(self) -> Bool[Array, "block arm"]:
        """Whether anyone, of any arm, is in this block in the arm's windows."""
        anyone = self.people.sum(axis=1, keepdims=True) * self.is_open.T[self.protocol.cells.window_of_cell]
        return segment_sum(anyone, self.grouping.block_of_cell, self.grouping.blocks) > 0

    @functools.cached_property
    def by_pair(self) -> Float[Array, "pair side arm"]:
        return segment_sum(self._sides(self.people), self.pairs[0], len(self.pairs[1]))

    @functools.cached_property
    def participants(self) -> Float[Array, "level side arm"]:
        return self.per_level(self.by_pair)

    @functools.cached_property
    def block_ends(self) -> Float[Array, "block side arm"]:
        """The last follow-up in a block whose curve is still above zero there; else infinity."""
        return self._ends(segment_max(self._last, self.grouping.block_of_cell, self.grouping.blocks))

    @functools.cached_property
    def pair_ends(self) -> Float[Array, "pair arm"]:
        """When follow-up of an arm and its controls in a window runs out; infinity if it does not."""
        return self._ends(segment_max(self._last, self.pairs[0], len(self.pairs[1])).max(axis=1))

    @functools.cached_property
    def events(self) -> Float[Array, "level side arm time"]:
        return self._through_times(self.atoms.mass * (self.atoms.event == 1))

    @functools.cached_property
    def exposure(self) -> Float[Array, "level side arm time"]:
        """Participants, with anyone censored before a time counted by the share of it that they were seen."""
        censored = self.atoms.mass * (self.atoms.event == 0)
        seen = self._through_times(censored * self.atoms.time) / np.where(self.times > 0, self.times, 1.0)
        return self.participants[..., None] - (self._through_times(censored) - seen) * (self.times > 0)

    def per_level(self, by_pair: Array) -> Array:
        return segment_sum(by_pair.astype(float), self.pairs[1], len(self.grouping.levels))

    @property
    def _homes(self) -> int:
        return self.grouping.cells.size * (len(self.protocol.arms) + 1)

    @functools.cached_property
    def _home(self) -> Array:
        return self.atoms.cell * (len(self.protocol.arms) + 1) + self.atoms.arm

    def _sides(self, table: Array, windows: np.ndarray | None = None, closed: float = 0.0) -> Array:
        """A table over cells (or pairs) and all arms, as the two sides of each comparison."""
        xp = namespace(table, self.is_open)
        is_open = self.is_open.T[self.protocol.cells.window_of_cell if windows is None else windows]
        is_open = is_open.reshape(is_open.shape + (1,) * (table.ndim - 2))
        return xp.stack([table[:, 1:], xp.where(is_open, table[:, :1], closed)], axis=1)

    @functools.cached_property
    def _last(self) -> Float[Array, "cell side arm 2"]:
        """The last time of anyone, and of anyone censored."""
        atoms, xp = self.atoms, namespace(self.atoms)
        present = atoms.mass > 0
        last = [
            segment_max(xp.where(who, atoms.time, -np.inf), self._home, self._homes)
            for who in (present, present & (atoms.event == 0))
        ]
        return self._sides(xp.stack(last, axis=-1).reshape(self.grouping.cells.size, -1, 2), closed=-np.inf)

    @staticmethod
    def _ends(last: Array) -> Array:
        return namespace(last).where((last[..., 1] == last[..., 0]) & (last[..., 0] >= 0), last[..., 0], np.inf)

    @functools.cached_property
    def _time_bins(self) -> tuple[Array, tuple[int, int, int]]:
        atoms, xp = self.atoms, namespace(self.atoms.time, self.atoms.cell)
        shape = (len(self.pairs[1]), len(self.protocol.arms) + 1, len(self.times) + 1)
        limits.check(
            int(np.prod(shape)), limits.DERIVATIVES // 10, "window-by-arm-by-time cells", "Ask for fewer times."
        )
        if xp is np or len(self.times) > 8:
            first_time_reached = xp.searchsorted(self.times, atoms.time)
        else:
            first_time_reached = sum((atoms.time > t).astype(np.int32) for t in self.times)
        return (xp.asarray(self.pairs[0])[atoms.cell] * shape[1] + atoms.arm) * shape[2] + first_time_reached, shape

    def _through_times(self, values: Float[Array, " atom"]) -> Float[Array, "level side arm time"]:
        bins, shape = self._time_bins
        table = segment_sum(values, bins, int(np.prod(shape))).reshape(shape)[..., :-1]
        return self.per_level(self._sides(table, self.pairs[2])).cumsum(axis=-1)
