"""`Comparison`: one arm and its concurrent controls, as an estimand sees them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array
from ..measures.measure import Measure, Schema
from .layout import Tier

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


class Side(NamedTuple):
    """The packed slots of an arm, or of its concurrent controls."""

    columns: dict[str, Array]
    mass: Float[Array, " slot"]
    tiers: tuple[Tier, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """One active arm with the controls enrolled in its windows, within one level of `by`.

    `compare` makes these and passes them to your function.
    """

    _sides: tuple[Side, Side]
    _totals: Float[Array, " block"]  # participants of any arm in this arm's windows
    _in_level: Bool[Array, " block"]
    _schema: Schema

    @property
    def horizon(self) -> float:
        """The time through which follow-up is known."""
        return self._schema.horizon

    def standardize(self, functional: Callable[[Measure], Any]) -> tuple[Any, Any]:
        """The arm's and the controls' average of a functional over the strata.

        Each is sum_z functional(stratum z of that side) p(z), where p(z) is the stratum's share of
        all participants, of any arm, in this arm's windows. A side that lacks such a stratum gives NaN.
        """
        totals = jnp.where(self._in_level, self._totals, 0.0)
        active, control = (self._average(side, functional, totals / totals.sum()) for side in self._sides)
        return active, control

    @property
    def measure(self) -> Measure:
        """The arm and its concurrent controls as one measure, told apart by the column `active`."""
        own, control = self._sides
        blocks = [np.repeat(tier.blocks, tier.capacity) for side in self._sides for tier in side.tiers]
        mass = jnp.where(jnp.asarray(self._in_level)[np.concatenate(blocks)], jnp.append(own.mass, control.mass), 0.0)
        return Measure(jax.tree.map(jnp.append, own.columns, control.columns), mass, self._schema)

    def _average(self, side: Side, functional: Callable[[Measure], Any], shares: Array) -> Any:
        schema = dataclasses.replace(self._schema, in_time_order=True)

        def in_block(columns: dict[str, Array], mass: Array, share: Array) -> Any:
            # An empty block gets stand-in weights, or its NaN derivative would spread to the rest.
            occupied = (mass > 0).any()
            value = functional(Measure(columns, jnp.where(occupied, mass, 1.0), schema))
            return jax.tree.map(lambda v: share * jnp.where(share > 0, jnp.where(occupied, v, jnp.nan), 0.0), value)

        terms, start = [], 0
        for blocks, capacity in side.tiers:
            stop = start + len(blocks) * capacity
            columns = {name: x[start:stop].reshape(-1, capacity) for name, x in side.columns.items()}
            terms.append(
                jax.vmap(in_block)(columns, side.mass[start:stop].reshape(-1, capacity), shares[np.array(blocks)])
            )
            start = stop
        return jax.tree.map(lambda *parts: jnp.concatenate(parts).sum(axis=0), *terms)
