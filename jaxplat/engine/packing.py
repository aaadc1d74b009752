"""Atoms copied into the slots of a layout."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base.arrays import Array, namespace
from .compress import Atoms
from .layout import Layout

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class Packed(NamedTuple):
    """Padding has zero mass and repeats a real atom's values, so that any function is safe on it."""

    columns: dict[str, Array]
    cell: Int[Array, " slot"]
    mass: Float[Array, " slot"]
    filled: Bool[Array, " slot"]


def pack(atoms: Atoms, layout: Layout) -> tuple[Packed, Int[Array, " atom"]]:
    """The packed slots, and each atom's slot."""
    xp = namespace(atoms.sizes)
    first_slot, capacity = layout.places
    in_slot_order = np.argsort(first_slot).astype(np.int32)
    block = np.repeat(in_slot_order, capacity[in_slot_order])
    depth = np.arange(len(block), dtype=np.int32) - first_slot.astype(np.int32)[block]
    sizes = atoms.sizes.astype(np.int32)
    first_atom = xp.cumsum(sizes, dtype=np.int32) - sizes
    size = sizes[block]
    source = xp.maximum(first_atom[block] + xp.minimum(depth, size - 1), 0)
    filled = depth < size
    columns = {name: x[source] for name, x in {"time": atoms.time, "event": atoms.event, **atoms.kept}.items()}
    mass = namespace(atoms.mass).where(filled, atoms.mass[source], 0.0)
    slot_of_atom = (xp.asarray(first_slot) - first_atom)[atoms.block] + np.arange(len(atoms.block))
    return Packed(columns, atoms.cell[source], mass, filled), slot_of_atom
