"""The participant-by-estimate influence matrix, put together from `compare`'s pieces."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..base import limits
from ..base.arrays import Array, namespace, pytree
from .differentiate import Slopes
from .layout import Layout

if TYPE_CHECKING:
    from jaxtyping import Float, Int


@pytree("layout")
class PackedInfluence:
    slopes: Slopes
    slot_of_atom: Int[Array, " atom"]
    atom_of_row: Int[Array, " input"]
    atom_arm: Int[Array, " atom"]
    atom_cell: Int[Array, " atom"]
    participants: Array
    level_of_cell: Int[Array, " cell"]
    level: Int[Array, " row"]  # of each estimate
    within_level: Int[Array, " row"]  # its place among that level's times, arms and terms
    layout: Layout

    def matrix(self) -> Float[Array, "input row"]:
        count = len(self.atom_of_row) * len(self.level)
        limits.check(count, limits.DERIVATIVES, "influence values (rows times estimates)", "Ask for fewer times.")
        return self.of_atoms()[self.atom_of_row]

    def of_atoms(self) -> Float[Array, "atom row"]:
        xp = namespace(self)
        times, arms, terms, _ = self.slopes.cell.shape
        starts, slot = self.layout.starts, self.slot_of_atom

        def last_axis_first(slopes: Array) -> Array:
            return xp.moveaxis(xp.asarray(slopes), -1, 0)

        own_slots = xp.concatenate(
            [xp.transpose(own, (1, 3, 0, 2)).reshape(-1, times, terms) for own in self.slopes.own]
        )
        own = own_slots[xp.maximum(slot - starts[1], 0)][:, :, None]
        control = last_axis_first(self.slopes.control)[xp.minimum(slot, starts[1] - 1)]
        arm = self.atom_arm[:, None, None, None]
        direct = xp.where(arm == 0, control, xp.where(arm == 1 + np.arange(arms)[:, None], own, 0.0))
        total = (direct + last_axis_first(self.slopes.cell)[self.atom_cell]).reshape(len(slot), -1)
        in_level = xp.asarray(self.level_of_cell)[self.atom_cell][:, None] == self.level
        return xp.where(in_level, total[:, self.within_level], 0.0) * self.participants
