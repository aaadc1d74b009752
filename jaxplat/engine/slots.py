"""Copying atoms into the slots of a layout."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..compute.arrays import Array, Bool, Float, Int, each, namespace
from ..compute.backend import take
from ..compute.compilation import compiled_if_traced
from ..compute.sorting import true_positions
from ..trials.protocol import Protocol
from .atoms import Atoms
from .layout import Layout


class Merged(NamedTuple):
    """The slots of each arm and its concurrent controls, in time order. Padding repeats the last one."""

    slot: Int[Array, "arm place"]
    filled: Bool[Array, "arm place"]


class FilledSlots(NamedTuple):
    """Padding has zero mass and repeats a real atom's values, so that any function is safe on it."""

    columns: dict[str, Array]
    cell: Int[Array, " slot"]
    mass: Float[Array, " slot"]
    filled: Bool[Array, " slot"]
    merged: list[Merged] | None  # for each group of active arms, if the atoms have a time order


@compiled_if_traced
def fill_slots(atoms: Atoms, *, layout: Layout, protocol: Protocol) -> tuple[FilledSlots, Int[Array, " atom"]]:
    """The packed slots, and each atom's slot."""
    xp = namespace(atoms.sizes)
    first_slot = layout.places[0].astype(np.int32)
    sizes = atoms.sizes.astype(np.int32)
    first_atom = xp.cumsum(sizes, dtype=np.int32) - sizes

    sources, fills = [], []
    for group in layout.groups:
        blocks = np.array(group.arms)[:, None] * (len(sizes) // (len(protocol.arms) + 1))
        tiers = [(blocks + tier.blocks, np.arange(tier.capacity, dtype=np.int32)) for tier in group.tiers]
        last = [(first_atom[b][..., None], sizes[b][..., None] - 1, depth) for b, depth in tiers]
        sources.append(xp.hstack([(a + xp.minimum(depth, z)).reshape(len(blocks), -1) for a, z, depth in last]).ravel())
        fills.append(xp.hstack([(depth <= z).reshape(len(blocks), -1) for _, z, depth in last]).ravel())
    source, filled = xp.maximum(xp.concatenate(sources), 0), xp.concatenate(fills)

    place: Array = np.arange(len(atoms.block), dtype=np.int32)
    if atoms.order is not None:
        source = take(atoms.order, source)
        place = jnp.zeros_like(place).at[atoms.order].set(place, unique_indices=True)
    slot_of_atom = take(xp.append(first_slot - first_atom, np.int32(0)), atoms.block) + place
    packed = FilledSlots(
        columns={name: take(x, source) for name, x in {"time": atoms.time, "event": atoms.event, **atoms.kept}.items()},
        cell=take(atoms.cell, source),
        mass=namespace(atoms.mass).where(filled, take(atoms.mass, source), 0.0),
        filled=filled,
        merged=None if atoms.time_order is None else _merged(atoms, slot_of_atom, layout, protocol),
    )
    return packed, slot_of_atom


def _merged(atoms: Atoms, slot_of_atom: Array, layout: Layout, protocol: Protocol) -> list[Merged]:
    """Each arm picks its atoms out of the one time order, so nothing is sorted again."""
    assert atoms.time_order is not None
    xp = namespace(atoms.time_order)
    arm, cell, slot = (take(x, atoms.time_order) for x in (atoms.arm, atoms.cell, slot_of_atom))
    used = np.arange(len(slot)) < atoms.sizes.sum()

    def members(arms: np.ndarray) -> Array:
        """For each of some arms, which atoms are its own or its controls. One look-up serves 32 arms, a bit each."""
        belongs = np.zeros((len(arms), len(protocol.arms) + 1, protocol.cells.size), np.uint32)
        belongs[:, 0], belongs[np.arange(len(arms)), arms] = protocol.open_cells[arms - 1], 1
        shifts = np.arange(len(arms), dtype=np.uint32)[:, None]
        table = (belongs.reshape(len(arms), -1) << shifts).sum(axis=0, dtype=np.uint32)
        return (xp.where(used, take(table, arm * protocol.cells.size + cell), 0) >> shifts) & 1 > 0

    def of_arm(member: Array, room: int) -> Merged:
        chosen: Array
        if xp is np:
            chosen, found = np.resize(np.flatnonzero(member), room), member.sum()
        else:
            chosen, found = true_positions(member, room)
        filled = np.arange(room) < found
        return Merged(take(slot, xp.where(filled, chosen, chosen[xp.maximum(found - 1, 0)])), filled)

    merged = []
    for group in layout.groups[1:]:
        arms = np.array(group.arms, np.int32)
        member = xp.concatenate([members(arms[i : i + 32]) for i in range(0, len(arms), 32)])
        merged.append(each(functools.partial(of_arm, room=group.both_sides), member))
    return merged
