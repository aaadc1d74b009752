"""Steps 3 and 4, differentiate and assemble: each arm's value and derivatives, and the covariance built from them."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import backend
from ..base.arrays import Array
from ..base.compilation import compiled
from ..estimates.differentiation import jacobian
from ..trials.cells import Grouping
from .arms import Arms, Masses, Values, by_level
from .layout import Tier, by_tier

if TYPE_CHECKING:
    from jaxtyping import Float


class Slopes(NamedTuple):
    """Derivatives in the masses. Levels of `by` read disjoint blocks, so they share these arrays."""

    own: list[Float[Array, "time arm term slot"]]  # one per group of the layout
    control: Float[Array, "time arm term slot"]
    cell: Float[Array, "time arm term cell"]  # through the strata's shares


class Derivatives(NamedTuple):
    """`row` runs over time, arm and term."""

    value: Float[Array, "level row"]
    covariance: Float[Array, "level row row"]
    own_variance: Float[Array, "level row"]  # the part that comes from the arm's own outcomes
    slopes: Slopes


@compiled
def differentiate_arms(arms: Arms, times: Float[Array, " time"], *, guard: bool) -> Derivatives:
    """`guard` is for columns that may hold NaN; see `jacobian`."""

    def at_time(t: Array) -> tuple[Array, Slopes]:
        value, per_group = zip(*arms.per_group(lambda *arm: with_slopes(*arm, guard=guard), t), strict=True)
        own, control, totals = zip(*per_group, strict=True)
        by_cell = arms.in_arm_order(totals)[..., arms.grouping.block_of_cell]
        by_cell = jnp.where(arms.open_cells[:, None], by_cell, 0.0)
        return arms.in_arm_order(value), Slopes(list(own), arms.in_arm_order(control), by_cell)

    value, slopes = arms.over_times(at_time, times)
    value = by_level(value)
    if len(value) == 1:
        covariance, own_variance = (x[None] for x in _covariance(arms, slopes, None))
    else:
        at_once = backend.current().derivatives_at_once // (arms.layout.work * times.size)
        covariance, own_variance = _over_levels(lambda level: _covariance(arms, slopes, level), len(value), at_once)
    return Derivatives(value, covariance, own_variance, slopes)


def with_slopes(values: Values, masses: Masses, *, guard: bool) -> tuple[Float[Array, "level term"], Masses]:
    """One arm's value, and its derivative in each of the masses, with a leading axis of terms."""

    def summed_over_levels(masses: Masses) -> tuple[Array, Array]:
        value = values(masses)
        return value.sum(axis=0), value

    slopes, value = jacobian(summed_over_levels, masses, guard=guard)
    return value, jax.tree.map(lambda mass, slope: jnp.where(mass > 0, slope, 0.0), masses, slopes)


def _over_levels(function: Any, levels: int, at_once: int) -> Any:
    return jax.vmap(function)(jnp.arange(levels)) if at_once >= levels else jax.lax.map(function, jnp.arange(levels))


def _covariance(arms: Arms, slopes: Slopes, level: Array | None) -> tuple[Array, Array]:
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
