"""Where each block of atoms lies in one padded array.

Blocks of one capacity can be batched by `vmap`. Capacities are rounded up, so that similar trials
share compiled code, and blocks of very different sizes go into separate tiers, so that one large
block does not pad all the others.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

_NEGLIGIBLE_SLOTS = 20_000  # padding this small costs less than the compilation of another tier
_COSTLY_SLOTS = 400_000  # past this, padding is worth several more tiers
_recent: collections.deque[Layout] = collections.deque(maxlen=16)


class Tier(NamedTuple):
    blocks: tuple[int, ...]
    capacity: int


class Group(NamedTuple):
    """Arms that are laid out alike."""

    arms: tuple[int, ...]
    tiers: tuple[Tier, ...]

    @property
    def width(self) -> int:
        """Slots per arm."""
        return sum(len(tier.blocks) * tier.capacity for tier in self.tiers)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The control's group, then the active arms' groups. Slots run by group, arm, tier and block."""

    groups: tuple[Group, ...]

    @property
    def starts(self) -> list[int]:
        """Each group's first slot, then the total."""
        return np.cumsum([0, *(len(group.arms) * group.width for group in self.groups)]).tolist()

    @property
    def work(self) -> int:
        """Slots that the comparisons read: the control's are read once per arm."""
        return sum(len(group.arms) * (group.width + self.groups[0].width) for group in self.groups[1:])

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The first slot and the capacity of every block, flat by arm and block."""
        blocks = sum(len(tier.blocks) for tier in self.groups[0].tiers)
        runs = [(a * blocks + b, t.capacity) for g in self.groups for a in g.arms for t in g.tiers for b in t.blocks]
        index, capacity = np.array(runs).T
        order = np.argsort(index)
        return (np.cumsum(capacity) - capacity)[order], capacity[order]


def layout_for(sizes: np.ndarray) -> Layout:
    """A layout for blocks of these sizes (arm by block): one already compiled if it fits well enough."""
    fresh = tight_layout(_round_up(sizes * 1.05 + 4 * np.sqrt(sizes) + 8))
    for layout in tuple(_recent):
        capacity = layout.places[1]
        alike = sum(len(group.arms) for group in layout.groups) == len(sizes)
        fits = alike and capacity.size == sizes.size and (capacity > sizes.ravel()).all()
        if fits and layout.work <= 1.5 * fresh.work + 2000:
            return layout
    _recent.appendleft(fresh)
    return fresh


def tight_layout(capacities: np.ndarray) -> Layout:
    """A layout with at least these capacities (arm by block)."""
    active = capacities[1:]
    groups = [Group((0,), _tiers(capacities[0], len(active)))]
    for arms in _classes(active.sum(axis=1), 1):
        groups.append(Group(tuple((arms + 1).tolist()), _tiers(active[arms].max(axis=0), len(arms))))
    return Layout(tuple(groups))


def _round_up(sizes: np.ndarray) -> np.ndarray:
    """Up to a multiple of 16 that has at most four significant bits."""
    step = np.maximum(16, 2 ** (np.floor(np.log2(sizes)) - 3))
    return (np.ceil(sizes / step) * step).astype(np.int64)


def _tiers(capacities: np.ndarray, copies: int) -> tuple[Tier, ...]:
    return tuple(Tier(tuple(b.tolist()), int(capacities[b].max())) for b in _classes(capacities, copies))


def _classes(sizes: np.ndarray, copies: int) -> list[np.ndarray]:
    """Indices in classes of similar size; in one class where padding them all wastes little."""
    left, classes = np.arange(len(sizes)), []
    while left.size:
        padded = left.size * sizes[left].max()
        waste, ratio = (2, 4) if padded * copies <= _COSTLY_SLOTS else (1.2, 1.5)
        cheap = padded <= waste * sizes[left].sum() or padded * copies <= _NEGLIGIBLE_SLOTS
        together = cheap | (sizes[left] * ratio > sizes[left].max())
        classes.append(left[together])
        left = left[~together]
    return classes
