"""A `Comparison` whose measures are blocks of packed slots."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..compute import backend
from ..compute.arrays import Array, Bool, Float
from ..compute.compilation import compiled
from ..compute.segments import segment_sum
from ..compute.sorting import grouped
from ..compute.staging import Staged, stage
from ..measures.measure import PRIVATE, Measure, Schema
from .comparison import Comparison, share_of
from .layout import Tier, by_tier

_WHAT = "The function given to standardize"


BLOCK = f"{PRIVATE}block"


class Slots(NamedTuple):
    columns: dict[str, Array]
    mass: Float[Array, " slot"]


class Sides(NamedTuple):
    """The arrays behind a `Comparison`."""

    own: Slots  # block by block
    control: Slots  # block by block; those that are not concurrent have no mass
    both: Slots  # the arm and its concurrent controls, in time order
    totals: Float[Array, " block"]  # participants of any arm in this arm's windows
    in_level: Bool[Array, " block"]


class PackedComparison(Comparison):
    """Its measures hold only the atoms that they need."""

    def __init__(self, sides: Sides, tiers: tuple[tuple[Tier, ...], tuple[Tier, ...]], schema: Schema) -> None:
        """The `tiers` are the arm's and the control's."""
        super().__init__(schema)
        self._sides, self._tiers = sides, tiers

    @property
    def measure(self) -> Measure:
        return Measure(*self._sides.both, self._schema)

    def over_strata(self, functional: Callable[[Measure], Any]) -> Any:
        whole = self.measure
        if len(self._sides.totals) == 1:
            return functional(whole)

        def in_block(block: Slots) -> Any:
            def of_mass(mass: Array) -> Any:
                return functional(Measure(block.columns, mass, self._schema))

            return share_of(of_mass, block.mass, block.mass.sum() / whole.mass.sum())

        terms = [jax.vmap(in_block)(tier) for tier in _by_stratum(self._sides.both, tiers=self._tiers)]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts).sum(axis=0), *terms)

    def standardize(self, functional: Callable[[Measure], Any]) -> tuple[Any, Any]:
        sides = self._sides
        capacities = dict.fromkeys(tier.capacity for tiers in self._tiers for tier in tiers)
        staged = {capacity: self._traced_on_a_block(functional, capacity) for capacity in capacities}
        return _averages(staged, sides.own, sides.control, sides.totals, sides.in_level, tiers=self._tiers)

    def _traced_on_a_block(self, functional: Callable[[Measure], Any], capacity: int) -> Staged:
        block = jax.tree.map(lambda x: jax.ShapeDtypeStruct((capacity,), x.dtype), self._sides.own)
        return stage(lambda slots: functional(Measure(slots.columns, slots.mass, self._schema)), block, what=_WHAT)


@compiled
def _averages(
    functional: dict[int, Staged], own: Slots, control: Slots, totals: Array, in_level: Array, *, tiers: Any
) -> tuple[Any, Any]:
    totals = jnp.where(in_level, totals, 0.0)
    shares = totals / totals.sum()

    def in_block(block: Slots, share: Array) -> Any:
        return share_of(lambda mass: functional[mass.size](block._replace(mass=mass)), block.mass, share)

    def average(side: Slots, tiers: tuple[Tier, ...]) -> Any:
        terms = [
            jax.vmap(in_block)(
                jax.tree.map(lambda x, i=i: by_tier(x, tiers)[i], side),
                shares if len(tiers) == 1 else shares[np.array(tier.blocks)],
            )
            for i, tier in enumerate(tiers)
        ]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts).sum(axis=0), *terms)

    return average(own, tiers[0]), average(control, tiers[1])


@compiled
def _by_stratum(both: Slots, *, tiers: Any) -> list[Slots]:
    """Both sides regrouped as block by slot, for each of the control's tiers.

    Counting does it, so nothing is sorted.
    """
    own_room = {block: tier.capacity for tier in tiers[0] for block in tier.blocks}
    blocks, size = len(own_room), both.mass.size
    block = jnp.where(both.mass > 0, both.columns[BLOCK], blocks).astype(np.int32)
    order = grouped(jnp.arange(size, dtype=np.int32), block, blocks + 1)
    sizes = segment_sum(jnp.ones(size, np.int32), block, blocks + 1)
    starts, regrouped = jnp.cumsum(sizes, dtype=np.int32) - sizes, []
    for tier in tiers[1]:
        chosen = np.array(tier.blocks)[:, None]
        depth = np.arange(min(tier.capacity + max(own_room[b] for b in tier.blocks), size), dtype=np.int32)
        source = backend.take(order, jnp.clip(starts[chosen] + jnp.minimum(depth, sizes[chosen] - 1), 0, size - 1))
        columns = {name: backend.take(x, source) for name, x in both.columns.items()}
        regrouped.append(Slots(columns, jnp.where(depth < sizes[chosen], backend.take(both.mass, source), 0.0)))
    return regrouped
