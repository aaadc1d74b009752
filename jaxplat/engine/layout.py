"""Where each block of atoms lies in one padded array. docs/architecture.md has a picture.

Blocks of one capacity can be batched by `vmap`. Capacities are rounded up, so that similar trials
share compiled code, and blocks of very different sizes go into separate tiers, so that one large
block does not pad all the others.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ..compute.arrays import Bool, Float
from ..compute.compilation import Recent
from ..compute.segments import segment_sum
from ..trials.cells import Grouping

_NEGLIGIBLE_SLOTS = 20_000  # padding this small costs less than the compilation of another tier
_COSTLY_SLOTS = 400_000  # past this, padding is worth several more tiers
_SLOTS_WORTH_REUSE = 6_000  # Spare slots this few never justify a compilation.
recent_layouts: Recent[Layout] = Recent(32)


class Sizes(NamedTuple):
    """Numbers of atoms. Arm 0 is the control."""

    blocks: Any  # by arm and block
    both_sides: Any  # by active arm: its own and its concurrent controls'
    listed: Any = 0  # in all, where a traced trial must set room aside for them
    runs: Any = 0  # in all, if runs are merged; `blocks` then counts those

    @classmethod
    def of(cls, atoms: Float[Any, "arm cell"], grouping: Grouping, open_cells: Bool[Any, "arm cell"]) -> Sizes:
        blocks = segment_sum(atoms.T, grouping.block_of_cell, grouping.blocks).T
        return cls(blocks, (atoms[1:] + open_cells * atoms[0]).sum(axis=1))


class Tier(NamedTuple):
    """Blocks that have the same number of slots."""

    blocks: tuple[int, ...]
    capacity: int


def by_tier(slots: Any, tiers: tuple[Tier, ...]) -> list[Any]:
    """One arm's slots, on the last axis, as an array of block by slot for each tier."""
    ends = np.cumsum([len(tier.blocks) * tier.capacity for tier in tiers]).tolist()
    parts = zip([0, *ends], ends, tiers, strict=False)
    return [slots[..., start:end].reshape(*slots.shape[:-1], -1, tier.capacity) for start, end, tier in parts]


class Group(NamedTuple):
    """Arms that are laid out alike."""

    arms: tuple[int, ...]
    tiers: tuple[Tier, ...]
    both_sides: int = 0  # the length of `Comparison.measure`

    @property
    def width(self) -> int:
        """Slots per arm."""
        return sum(len(tier.blocks) * tier.capacity for tier in self.tiers)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The control's group, then the active arms' groups. Slots run by group, arm, tier and block."""

    groups: tuple[Group, ...]
    listed: int = 0
    runs: int = 0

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

    @functools.cached_property
    def room(self) -> Sizes:
        """The most atoms that it holds. Each block keeps one slot spare, for the checks on an estimand to fill."""
        both_sides = {arm: group.both_sides for group in self.groups[1:] for arm in group.arms}
        blocks = self.places[1].reshape(len(both_sides) + 1, -1) - 1
        return Sizes(blocks, np.array([both_sides[arm] - 1 for arm in sorted(both_sides)]), self.listed, self.runs)

    @property
    def kind(self) -> tuple[Any, ...]:
        """Only a layout of the same kind can stand in for another."""
        return self.room.blocks.shape, self.listed > 0, self.runs > 0

    def holds(self, sizes: Sizes) -> Any:
        room = self.room
        fit = (sizes.blocks <= room.blocks).all() & (sizes.both_sides <= room.both_sides).all()
        return fit & (sizes.listed <= room.listed) & (sizes.runs <= room.runs)

    def doubled(self) -> Layout:
        """The layout in which every slot has become two."""
        return Layout(
            tuple(
                Group(group.arms, tuple(Tier(t.blocks, 2 * t.capacity) for t in group.tiers), 2 * group.both_sides)
                for group in self.groups
            )
        )


def layout_for(needed: Sizes, wanted: Sizes) -> Layout:
    """A layout already in use, if it holds what is `needed` without much waste; else a new one for what is `wanted`."""
    fresh = _tight_layout(wanted)
    for layout in recent_layouts.values():
        lean = layout.work + layout.listed <= 1.5 * (fresh.work + fresh.listed) + _SLOTS_WORTH_REUSE
        if layout.kind == fresh.kind and lean and layout.holds(needed):
            fresh = layout
            break
    return recent_layouts.get(fresh, lambda: fresh)


def _tight_layout(sizes: Sizes) -> Layout:
    capacities, both_sides = ((np.ceil(x).astype(np.int64) // 16 + 1) * 16 for x in sizes[:2])
    active = capacities[1:]
    groups = [Group((0,), _tiers(capacities[0], len(active)))]
    for arms in _classes(active.sum(axis=1), 1):
        tiers = _tiers(active[arms].max(axis=0), len(arms))
        groups.append(Group(tuple((arms + 1).tolist()), tiers, int(both_sides[arms].max())))
    return Layout(tuple(groups), int(np.ceil(sizes.listed)), int(np.ceil(sizes.runs)))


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
