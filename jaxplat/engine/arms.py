"""An estimand traced on a layout, and run for every arm.

Each arm is a function of three arrays of masses only: those of its own slots, those of the control's, and the number
of participants per block in its windows.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..base import backend, limits
from ..base.arrays import Array, pytree
from ..base.labels import Label
from ..base.segments import segment_sum
from ..base.staging import Staged, stage
from ..estimates.differentiation import flatten_output
from ..measures import uses
from ..measures.measure import Schema
from ..trials.cells import Grouping
from ..trials.trial import Trial
from .comparison import BLOCK, Comparison, PackedComparison, Sides, Slots
from .layout import Layout
from .packing import Merged, Packed

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

WHAT = "The function given to compare"


class Masses(NamedTuple):
    own: Float[Array, " slot"]
    control: Float[Array, " slot"]
    totals: Float[Array, " block"]


Values: TypeAlias = Callable[[Masses], Any]  # one arm's estimand, by level and term


class TracedEstimand(NamedTuple):
    per_group: list[Staged]  # a function of `Sides` and a time, for each group of active arms
    terms: tuple[Label, ...] | None
    uses: uses.Uses


def trace_estimand(
    estimand: Callable[[Comparison, Array], Any], trial: Trial, grouping: Grouping, layout: Layout, horizon: float
) -> TracedEstimand:
    schema = dataclasses.replace(trial.protocol.schema, horizon=horizon, in_time_order=True)
    derived, schema = grouping.cells.columns(np.zeros(0, np.int32), schema)
    types = {name: x.dtype for name, x in {**derived, **trial.kept}.items()}
    types |= {"time": np.float64, "event": np.int32, "active": bool, BLOCK: np.int32}
    terms: list[Any] = []

    def slots(size: int) -> Any:
        columns: Any = {name: jax.ShapeDtypeStruct((size,), dtype) for name, dtype in types.items()}
        return Slots(columns, jax.ShapeDtypeStruct((size,), np.float64))  # type: ignore[arg-type]

    def flat(tiers: Any, schema: Schema, sides: Sides, t: Array) -> Array:
        value, names = flatten_output(estimand(PackedComparison(sides, tiers, schema), t), WHAT)
        limits.check(value.size * len(trial.arms), limits.ESTIMATES, "estimates")
        terms.append(names)
        return value

    control, per_group = layout.groups[0], []
    varies = Slots(dict.fromkeys(types, False), True)  # type: ignore[arg-type]
    with uses.recording() as used:
        for group in layout.groups[1:]:
            per_block = np.zeros(grouping.blocks)
            sides = Sides(slots(group.width), slots(control.width), slots(group.both_sides), per_block, per_block > 0)
            function = functools.partial(flat, (group.tiers, control.tiers), schema)
            per_group.append(stage(function, sides, np.float64(0), what=WHAT))
            used.kinks |= per_group[-1].may_have_kinks(jax.tree.leaves((varies, varies, varies, True, False, False)))
    return TracedEstimand(per_group, terms[0], used)


@pytree("layout", "grouping")
class Arms:
    """Everything that the compiled code of `compare` works on."""

    estimand: list[Staged]
    packed: Packed
    open_cells: Bool[Array, "arm cell"]
    people: Float[Array, " cell"]  # of any arm
    layout: Layout
    grouping: Grouping

    @property
    def columns(self) -> dict[str, Array]:
        """Every column that an estimand can read, by slot."""
        packed = self.packed
        derived = self.grouping.cells.columns(packed.cell, Schema())[0]
        active = jnp.arange(packed.mass.size) >= self.layout.starts[1]
        block = backend.take(self.grouping.block_of_cell.astype(np.int32), packed.cell)
        return {
            **derived,
            "active": active,
            BLOCK: block,
            **packed.columns,
            "event": packed.columns["event"].astype(np.int32),
        }

    def with_slots(self, **changes: Any) -> Arms:
        packed = self.packed._replace(**changes)
        people = segment_sum(packed.mass, packed.cell, self.grouping.cells.size)
        return dataclasses.replace(self, packed=packed, people=people)

    def over_times(self, function: Callable[[Array], Any], times: Array) -> Any:
        """Map over the times, in batches small enough to bound the memory of a long curve."""
        batch = max(1, backend.current().derivatives_at_once // self.layout.work)
        if batch >= times.size:
            return jax.vmap(function)(times)
        batches = -(-times.size // batch)
        mapped = jax.lax.map(jax.vmap(function), jnp.resize(times, (batches, -(-times.size // batches))))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: times.size], mapped)

    def per_group(self, action: Callable[[Values, Masses], Any], t: Array) -> list[Any]:
        """`action(values, masses)` for every arm, stacked within each group."""
        layout, grouping, packed, columns = self.layout, self.grouping, self.packed, self.columns
        slots = Slots(columns, packed.mass)
        control = jax.tree.map(lambda x: x[: layout.starts[1]], slots)
        totals = segment_sum((self.open_cells * self.people).T, grouping.block_of_cell, grouping.blocks).T
        in_level = np.arange(len(grouping.levels))[:, None] == grouping.level_of_block

        def one_arm(estimand: Staged, own: Slots, open_cells: Array, totals: Array, start: Array, merged: Any) -> Any:
            def in_one_level(masses: Masses, blocks: Array) -> Array:
                both = Slots(dict.fromkeys(columns), None)  # type: ignore[arg-type]
                if merged is not None:
                    both = self._both_sides(columns, masses, blocks, start, merged)
                sides = Slots(own.columns, masses.own), Slots(control.columns, masses.control), both
                return estimand(Sides(*sides, masses.totals, blocks), t)

            def values(masses: Masses) -> Array:
                if len(in_level) == 1:
                    return in_one_level(masses, in_level[0])[None]
                return jax.vmap(in_one_level, (None, 0))(masses, in_level)

            concurrent = backend.take(open_cells, packed.cell[: layout.starts[1]])
            return action(values, Masses(own.mass, jnp.where(concurrent, control.mass, 0.0), totals))

        results = []
        for g, group in enumerate(layout.groups[1:]):
            arms = np.array(group.arms) - 1 if len(layout.groups) > 2 else slice(None)
            starts = layout.starts[g + 1] + group.width * np.arange(len(group.arms), dtype=np.int32)
            own = jax.tree.map(lambda x, g=g: self.split(x)[g + 1], slots)
            arguments = (own, self.open_cells[arms], totals[arms], starts, packed.merged and packed.merged[g])
            results.append(self._over_arms(functools.partial(one_arm, self.estimand[g]), arguments))
        return results

    def split(self, slots: Array) -> list[Array]:
        """One array per group of the layout, arm by slot."""
        layout = self.layout
        bounds = zip(layout.groups, layout.starts, layout.starts[1:], strict=False)
        return [slots[start:stop].reshape(len(group.arms), -1) for group, start, stop in bounds]

    def in_arm_order(self, per_group: Any) -> Array:
        if len(per_group) == 1:
            return per_group[0]
        return jnp.concatenate(per_group)[np.argsort([a for group in self.layout.groups[1:] for a in group.arms])]

    def _over_arms(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        if self.layout.work <= backend.current().slots_at_once:
            return jax.vmap(function)(*arguments)
        return jax.lax.map(lambda each: function(*each), arguments)

    def _both_sides(self, columns: Any, masses: Masses, in_level: Array, start: Array, merged: Merged) -> Slots:
        """`start` is the arm's first slot. The control's slots come first in the layout, as they do here."""
        controls, both = masses.control.size, jnp.append(masses.control, masses.own)
        counted = merged.filled
        if len(self.grouping.levels) > 1:
            cell = backend.take(self.packed.cell, merged.slot)
            counted &= backend.take(jnp.asarray(in_level)[self.grouping.block_of_cell], cell)
        place = jnp.where(merged.slot < controls, merged.slot, merged.slot - start + controls)
        place = jnp.where(counted, place, both.size + jnp.arange(place.size, dtype=place.dtype))
        mass = both.at[place].get(mode="fill", fill_value=0.0, unique_indices=True, wrap_negative_indices=False)
        return Slots({name: backend.take(x, merged.slot) for name, x in columns.items()}, mass)


def by_level(value: Float[Array, "time arm level term"]) -> Float[Array, "level row"]:
    """`row` runs over time, arm and term."""
    return jnp.moveaxis(value, 2, 0).reshape(value.shape[2], -1)
