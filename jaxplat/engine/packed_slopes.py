"""The derivatives of packed arms, and the covariance and influence that are built from them."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import limits
from ..compute import backend
from ..compute.arrays import Array, Float, Int, namespace, pytree
from ..compute.compilation import compiled
from ..compute.derivatives import jacobian
from ..trials.cells import Grouping
from .comparison import Output
from .layout import Layout, Tier, by_tier
from .packed_arms import Masses, PackedArms, Values


class Slopes(NamedTuple):
    """Derivatives in the masses. Levels of `by` read disjoint blocks, so they share these arrays."""

    own: list[Float[Array, "time arm term slot"]]  # one per group of the layout
    control: Float[Array, "time arm term slot"]
    cell: Float[Array, "time arm term cell"]  # through the strata's shares


@compiled
def differentiate_arms(arms: PackedArms, *, guard: bool) -> tuple[Output, Array, Array, Slopes]:
    """The outputs by time, arm and level; and for each level the covariance, and the arm's own part of each variance.

    `guard` is for columns that may hold NaN; see `jacobian`.
    """

    def at_time(t: Array) -> tuple[Output, Slopes]:
        output, per_group = zip(*arms.per_group(lambda *arm: _with_slopes(*arm, guard=guard), t), strict=True)
        own, control, totals = zip(*per_group, strict=True)
        by_cell = arms.in_arm_order(totals)[..., arms.grouping.block_of_cell]
        by_cell = jnp.where(arms.open_cells[:, None], by_cell, 0.0)
        return arms.in_arm_order(output), Slopes(list(own), arms.in_arm_order(control), by_cell)

    (output, slopes), levels = arms.over_times(at_time), len(arms.grouping.levels)
    in_level = functools.partial(_covariance, arms, slopes)
    if levels == 1:
        covariance, own_variance = (x[None] for x in in_level(None))
    elif levels * arms.layout.work * arms.times.size <= backend.current().derivatives_at_once:
        covariance, own_variance = jax.vmap(in_level)(jnp.arange(levels))
    else:
        covariance, own_variance = jax.lax.map(in_level, jnp.arange(levels))
    return output, covariance, own_variance, slopes


def _with_slopes(values: Values, masses: Masses, *, guard: bool) -> tuple[Output, Masses]:
    """One arm's output, and its derivative in each of the masses, with a leading axis of terms."""

    def summed_over_levels(masses: Masses) -> tuple[Array, Output]:
        output = values(masses)
        return output.value.sum(axis=0), output

    slopes, output = jacobian(summed_over_levels, masses, guard=guard)
    return output, jax.tree.map(lambda mass, slope: jnp.where(mass > 0, slope, 0.0), masses, slopes)


def _covariance(arms: PackedArms, slopes: Slopes, level: Array | None) -> tuple[Array, Array]:
    """The sum over participants of g g', where g is the slope in their slot plus the slope in their cell."""
    times, count, terms, cells = slopes.cell.shape
    rows = times * count * terms

    def in_level(slope: Array, cell: Array) -> Array:
        if level is None:
            return slope
        return jnp.where(backend.take(arms.grouping.level_of_cell, jnp.asarray(cell)) == level, slope, 0.0)

    def products(tiers: tuple[Tier, ...], slope: Array, mass: Array, cell: Array) -> tuple[Array, Array]:
        """Over some slots, the sums of g g' and, by cell, of g."""
        # With the mass split between the two factors, the slopes are written to memory only once.
        root = jnp.where(mass > 0, jnp.sqrt(jnp.where(mass > 0, mass, 1.0)), 0.0)
        scaled = in_level(slope, cell).reshape(-1, mass.size) * root
        return backend.current().products(scaled, scaled), _sums_by_cell(scaled, root, cell, tiers, arms.grouping)

    (control_mass,), *own_masses = arms.split(arms.packed.mass)
    (control_cell,), *own_cells = arms.split(arms.packed.cell)
    shared, per_cell = products(arms.layout.groups[0].tiers, slopes.control, control_mass, control_cell)

    parts = [
        jax.vmap(functools.partial(products, group.tiers), (1, 0, 0))(*arrays)
        for group, *arrays in zip(arms.layout.groups[1:], slopes.own, own_masses, own_cells, strict=True)
    ]
    within, own_per_cell = (arms.in_arm_order(x) for x in zip(*parts, strict=True))
    within = jnp.transpose(within.reshape(count, times, terms, times, terms), (1, 0, 2, 3, 4))
    same_arm = np.eye(count, dtype=bool)[:, None, None, :, None]
    within = jnp.where(same_arm, within[..., None, :], 0.0).reshape(rows, rows)
    per_cell += jnp.swapaxes(own_per_cell.reshape(count, times, terms, cells), 0, 1).reshape(rows, cells)

    by_cell = in_level(slopes.cell, np.arange(cells)).reshape(rows, cells)
    cross = (per_cell + by_cell * arms.people / 2) @ by_cell.T
    return shared + within + cross + cross.T, jnp.diagonal(within)


def _sums_by_cell(rows: Array, weights: Array, cell: Array, tiers: tuple[Tier, ...], grouping: Grouping) -> Array:
    """A block holds only a few of the cells, so each is summed over just those."""
    cells = grouping.cells.size
    if cells <= len(rows):  # One wide product is then quicker than rearranging the rows by block.
        return backend.current().weighted_sums_by_cell(rows, weights, cell, cells)
    rank, most = backend.take(grouping.rank_in_block, cell), int(grouping.rank_in_block.max()) + 1

    def in_blocks(rows: Array, weights: Array, rank: Array) -> Array:
        in_one = functools.partial(backend.current().weighted_sums_by_cell, cells=most)
        if len(rows) > 4:
            return jax.vmap(in_one, (1, 0, 0), 1)(rows, weights, rank)
        return jax.vmap(lambda row: jax.vmap(in_one)(row[:, None], weights, rank)[:, 0])(rows)  # spares a transposition

    sums = [in_blocks(*arrays) for arrays in zip(*(by_tier(x, tiers) for x in (rows, weights, rank)), strict=True)]
    place_of_block = np.argsort([block for tier in tiers for block in tier.blocks])
    place = place_of_block[grouping.block_of_cell] * most + grouping.rank_in_block
    return jnp.concatenate(sums, axis=1).reshape(len(rows), -1)[:, place]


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
