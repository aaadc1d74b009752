"""An estimand traced on a layout, and run for every arm.

Each arm is a function of three arrays of masses only: those of its own slots, those of the control's, and the number
of participants per block in its windows.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..compute import backend
from ..compute.arrays import Array, Bool, Float, pytree
from ..compute.segments import segment_sum
from ..compute.staging import Staged, stage
from ..measures.measure import Schema
from ..trials.cells import Grouping
from .comparison import WHAT, Comparison, Output, output_of
from .layout import Group, Layout
from .packed_comparison import BLOCK, PackedComparison, Sides, Slots
from .slots import FilledSlots, Merged


class Masses(NamedTuple):
    own: Float[Array, " slot"]
    control: Float[Array, " slot"]
    totals: Float[Array, " block"]


Values: TypeAlias = Callable[[Masses], Output]  # one arm's estimand, with a leading axis of levels


def trace_on_slots(
    estimand: Callable[[Comparison, Array], Any], layout: Layout, schema: Schema, types: dict[str, Any]
) -> list[Staged]:
    """A function of `Sides` and a time, for each group of active arms."""
    control, per_block = layout.groups[0], np.zeros(layout.room.blocks.shape[1])

    def slots(size: int) -> Any:
        columns: Any = {
            name: jax.ShapeDtypeStruct((size,), dtype) for name, dtype in (types | {BLOCK: np.int32}).items()
        }
        return Slots(columns, columns["time"])

    def of_group(group: Group) -> Staged:
        def output(sides: Sides, t: Array) -> Output:
            return output_of(estimand, PackedComparison(sides, (group.tiers, control.tiers), schema), t)

        sides = Sides(slots(group.width), slots(control.width), slots(group.both_sides), per_block, per_block > 0)
        return stage(output, sides, np.float64(0), what=WHAT)

    return list(map(of_group, layout.groups[1:]))


@pytree("layout", "grouping")
class PackedArms:
    """Every comparison of a trial, in packed slots. `PlainRows` is the other form."""

    estimand: list[Staged]
    packed: FilledSlots
    open_cells: Bool[Array, "arm cell"]
    people: Float[Array, " cell"]  # of any arm
    times: Float[Array, " time"]
    layout: Layout
    grouping: Grouping

    @property
    def columns(self) -> dict[str, Array]:
        """Every column that an estimand can read, by slot."""
        packed = self.packed
        derived = self.grouping.cells.columns(packed.cell, Schema())[0]
        active = jnp.arange(packed.mass.size) >= self.layout.starts[1]
        block = backend.take(self.grouping.block_of_cell.astype(np.int32), packed.cell)
        event = packed.columns["event"].astype(np.int32)
        return {**derived, "active": active, BLOCK: block, **packed.columns, "event": event}

    @property
    def mass(self) -> Float[Array, " slot"]:
        return self.packed.mass

    @property
    def filled(self) -> Bool[Array, " slot"]:
        return self.packed.filled

    def with_atoms(self, mass: Array, columns: dict[str, Array]) -> PackedArms:
        people = segment_sum(mass, self.packed.cell, self.grouping.cells.size)
        return dataclasses.replace(self, packed=self.packed._replace(mass=mass, columns=columns), people=people)

    def with_spare_atoms(self, _: Any) -> PackedArms:
        """Every block has padding already. That of `Comparison.measure` is made to show the last of the control's."""
        spare = self.layout.starts[1] - 1
        merged = [Merged(jnp.where(filled, slot, spare), filled) for slot, filled in self.packed.merged or ()]
        return dataclasses.replace(self, packed=self.packed._replace(merged=merged or None))

    def with_split_atoms(self, enlarged: list[Staged], halves: Float[Array, "slot 2"]) -> PackedArms:
        """Slot i becomes slots 2i and 2i + 1."""
        packed = jax.tree.map(lambda x: jnp.repeat(x, 2, axis=-1), self.packed)
        merged = [
            Merged(2 * slot + np.arange(slot.shape[1], dtype=np.int32) % 2, filled)
            for slot, filled in packed.merged or ()
        ]
        packed = packed._replace(mass=halves.ravel(), merged=merged or None)
        return dataclasses.replace(self, estimand=enlarged, packed=packed, layout=self.layout.doubled())

    def each(self, action: Callable[[Callable[[Array], Array], Array], Any]) -> Any:
        """`action(values, mass)` for every arm and time, where both are flat. Each result is flat by level and row."""

        def of_arm(values: Values, masses: Masses) -> Any:
            mass, unflatten = ravel_pytree(masses)
            results = action(lambda mass: values(unflatten(jnp.asarray(mass))).value.ravel(), mass)
            return jax.tree.map(lambda x: x.reshape(len(self.grouping.levels), -1), results)

        return jax.tree.map(
            lambda x: by_level(x).ravel(), self.over_times(lambda t: self.in_arm_order(self.per_group(of_arm, t)))
        )

    def over_times(self, function: Callable[[Array], Any]) -> Any:
        """Map over the times, in batches small enough to bound the memory of a long curve."""
        times, batch = self.times, max(1, backend.current().derivatives_at_once // self.layout.work)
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
            def in_one_level(masses: Masses, blocks: Array) -> Output:
                both = Slots(dict.fromkeys(columns), None)  # type: ignore[arg-type]
                if merged is not None:
                    both = self._both_sides(columns, masses, blocks, start, merged)
                sides = Slots(own.columns, masses.own), Slots(control.columns, masses.control), both
                return estimand(Sides(*sides, masses.totals, blocks), t)

            def values(masses: Masses) -> Output:
                if len(in_level) == 1:
                    return jax.tree.map(lambda x: x[None], in_one_level(masses, in_level[0]))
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

    def in_arm_order(self, per_group: Any) -> Any:
        if len(per_group) == 1:
            return per_group[0]
        order = np.argsort([arm for group in self.layout.groups[1:] for arm in group.arms])
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *per_group)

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
