"""`Comparison`: one arm and its concurrent controls, as an estimand sees them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array
from ..base.compilation import compiled
from ..base.staging import Staged, require_function, stage
from ..measures import uses
from ..measures.measure import Measure, Schema
from .layout import Tier, by_tier

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_WHAT = "The function given to standardize"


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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """One active arm with the controls enrolled in its windows, within one level of `by`.

    `compare` makes these and passes them to your function; see it for an example.
    """

    _sides: Sides
    _tiers: tuple[tuple[Tier, ...], tuple[Tier, ...]]  # the arm's and the control's
    _schema: Schema

    @property
    def horizon(self) -> float:
        """The time through which follow-up is known."""
        return self._schema.horizon

    @property
    def measure(self) -> Measure:
        """The arm and its concurrent controls as one measure, told apart by the column `active`."""
        uses.current().both_sides = True
        return Measure(*self._sides.both, self._schema)

    def standardize(self, functional: Callable[[Measure], Any]) -> tuple[Any, Any]:
        """The arm's and the controls' average of a functional over the strata.

        Each is sum_z functional(stratum z of that side) p(z), where p(z) is the stratum's share of
        all participants, of any arm, in this arm's windows.

        Args:
            functional: A JAX function of a `Measure`, such as `lambda P: jp.risk(P, t)`.

        Returns:
            The arm's average and the controls'. A side that lacks one of those strata gives NaN.
        """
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
        # An empty block gets stand-in weights, or its NaN derivative would spread to the rest.
        occupied = (block.mass > 0).any()
        value = functional[block.mass.size](block._replace(mass=jnp.where(occupied, block.mass, 1.0)))
        return jax.tree.map(lambda v: share * jnp.where(share > 0, jnp.where(occupied, v, jnp.nan), 0.0), value)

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
