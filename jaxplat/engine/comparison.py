"""`Comparison`: one arm and its concurrent controls, as an estimand sees them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import backend
from ..base.arrays import Array
from ..base.compilation import compiled
from ..base.segments import segment_sum
from ..base.staging import Staged, require_function, stage
from ..measures import uses
from ..measures.measure import PRIVATE, Measure, Schema
from .layout import Tier, by_tier
from .sorting import grouped

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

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


class Comparison:
    """One active arm with the controls enrolled in its windows, within one level of `by`.

    `compare` makes these and passes them to your function; see it for an example. In a trial with randomization
    `probabilities`, each side is weighted by their inverse.
    """

    _schema: Schema

    @property
    def horizon(self) -> float:
        """The time through which follow-up is known."""
        return self._schema.horizon

    @property
    def measure(self) -> Measure:
        """The arm and its concurrent controls as one measure, told apart by the column `active`."""
        raise NotImplementedError

    @property
    def population(self) -> Measure:
        """Everyone, of any arm, who could have been randomized to this one. `active` marks those who were.

        Once an estimand asks for this, all its measures have the same atoms, so an array made from one serves the
        others.
        """
        raise uses.NeedsEveryRow

    def standardize(self, functional: Callable[[Measure], Any]) -> tuple[Any, Any]:
        """The arm's and the controls' average of a functional over the strata.

        Each is sum_z functional(stratum z of that side) p(z), where p(z) is the stratum's share of
        all participants, of any arm, in this arm's windows.

        Args:
            functional: A JAX function of a `Measure`, such as `lambda P: jp.risk(P, t)`.

        Returns:
            The arm's average and the controls'. A side that lacks one of those strata gives NaN.
        """
        raise NotImplementedError

    def over_strata(self, functional: Callable[[Measure], Any]) -> Any:
        """The sum over strata of the stratum's share of `measure`, times a functional of both its sides.

        A mean within strata, such as a stratified score, thus becomes a mean over the whole comparison.

        Args:
            functional: A JAX function of a `Measure` that has the column `active`.

        Returns:
            That sum. A stratum with nobody on either side adds nothing.
        """
        raise NotImplementedError


def share_of(functional: Callable[[Array], Any], mass: Array, share: Array) -> Any:
    """A stratum's term of an average. An empty one gets stand-in masses, or its NaN derivative would spread."""
    occupied = (mass > 0).any()
    value = functional(jnp.where(occupied, mass, 1.0))
    return jax.tree.map(lambda v: share * jnp.where(share > 0, jnp.where(occupied, v, jnp.nan), 0.0), value)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PackedComparison(Comparison):
    """Its measures hold only the atoms that they need."""

    _sides: Sides
    _tiers: tuple[tuple[Tier, ...], tuple[Tier, ...]]  # the arm's and the control's
    _schema: Schema

    @property
    def measure(self) -> Measure:
        uses.current().both_sides = True
        return Measure(*self._sides.both, self._schema)

    def over_strata(self, functional: Callable[[Measure], Any]) -> Any:
        require_function(functional, "The function given to over_strata")
        uses.current().stratifies = True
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
        uses.current().standardizes = True
        require_function(functional, _WHAT)
        sides = self._sides
        capacities = dict.fromkeys(tier.capacity for tiers in self._tiers for tier in tiers)
        staged = {capacity: self._traced_on_a_block(functional, capacity) for capacity in capacities}
        return _averages(staged, sides.own, sides.control, sides.totals, sides.in_level, tiers=self._tiers)

    def _traced_on_a_block(self, functional: Callable[[Measure], Any], capacity: int) -> Staged:
        block = jax.tree.map(lambda x: jax.ShapeDtypeStruct((capacity,), x.dtype), self._sides.own)
        staged = stage(lambda slots: functional(Measure(slots.columns, slots.mass, self._schema)), block, what=_WHAT)
        uses.current().kinks |= staged.may_have_kinks([False] * len(block.columns) + [True])
        return staged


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
