"""The compiled core of `compare`: values, per-arm derivatives, and the covariance built from them.

Each arm is differentiated only in what it reads: its own slots, the control's, and the number of
participants per block in its windows.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import limits
from ..base.arrays import Array, pytree
from ..base.compilation import Keyed
from ..base.labels import Label
from ..estimates.differentiation import differs, flatten_output, idle_fills, jacobian, not_smooth, nudges, off_the_edge
from ..estimates.flags import Flag, flags_where
from ..measures.measure import Schema, recording_reads
from ..trials.cells import Grouping
from .comparison import Comparison, Side
from .layout import Layout
from .packing import Packed

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

WHAT = "The function given to compare"
_DERIVATIVES_AT_ONCE = 2_000_000
_SLOTS_IN_CACHE = 100_000  # Past this, batching the arms spills out of the cache, and one at a time is quicker.


class Plan(NamedTuple):
    """What the compiled code depends on, besides the estimand."""

    layout: Layout
    grouping: Grouping
    schema: Schema
    takes_time: bool
    horizon_by_default: bool


class Slopes(NamedTuple):
    """Derivatives in the masses. Levels of `by` read disjoint blocks, so they share these arrays."""

    own: list[Float[Array, "time arm term slot"]]  # one per group of the layout
    control: Float[Array, "time arm term slot"]
    cell: Float[Array, "time arm term cell"]  # through the strata's shares


@pytree("terms", "reads")
class Result:
    """`row` runs over time, arm and term."""

    value: Float[Array, "level row"]
    covariance: Float[Array, "level row row"]
    own_variance: Float[Array, "level row"]  # the part that comes from the arm's own outcomes
    flags: Int[Array, "level row"]
    slopes: Slopes
    terms: tuple[Label, ...] | None
    reads: frozenset[str]


@functools.partial(jax.jit, static_argnums=(0, 1))
def differentiate_arms(
    estimand: Keyed, plan: Plan, packed: Packed, is_open: Bool[Array, "arm window"], times: Float[Array, " time"]
) -> Result:
    derived, schema = plan.grouping.cells.columns(packed.cell, plan.schema)
    columns = {**derived, **packed.columns, "active": jnp.arange(packed.mass.size) >= plan.layout.starts[1]}
    arms = _Arms(
        estimand.function, plan._replace(schema=schema), packed.cell, is_open[:, plan.grouping.cells.window_of_cell]
    )

    def slopes_at(t: Array) -> tuple[Array, Slopes]:
        return arms.differentiate(columns, packed.mass, t, guard=len(packed.columns) > 2)

    with recording_reads() as reads:
        value, slopes = _over_times(slopes_at, times, plan.layout.work)
    value = _by_level(value)
    if len(value) == 1:
        covariance, own_variance = (x[None] for x in arms.covariance(slopes, packed.mass, None))
    else:
        covariance, own_variance = jax.lax.map(
            lambda v: arms.covariance(slopes, packed.mass, v), jnp.arange(len(value))
        )

    flags = jnp.zeros(value.shape, np.int32)
    if reads:  # An estimand built only from the package's functionals needs no checking.
        irregular = off_the_edge(packed.mass)

        def values(columns: dict[str, Array], mass: Array) -> Array:
            return _by_level(_over_times(lambda t: arms.evaluate(columns, mass, t), times, plan.layout.work))

        def with_idle_atoms(fill: dict[str, Array]) -> Array:
            return values(jax.tree.map(lambda x, idle: jnp.where(packed.filled, x, idle), columns, fill), irregular)

        def nudged(step: Array) -> tuple[Array, Array, Array]:
            up, down = jax.lax.map(
                lambda mass: values(columns, mass), jnp.stack([packed.mass + step, packed.mass - step])
            )
            return up, down, jax.jvp(lambda mass: values(columns, mass), (packed.mass,), (step,))[1]

        std_error = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
        padded = jax.lax.map(with_idle_atoms, jax.tree.map(idle_fills, columns))
        late = (columns["time"] > schema.horizon) & plan.horizon_by_default
        later = values({**columns, "time": jnp.where(late, 2 * columns["time"] + 1, columns["time"])}, packed.mass)
        up, down, predicted = jax.lax.map(nudged, nudges(packed.mass))
        flags = flags_where(
            {
                Flag.IGNORES_WEIGHTS: differs(values(columns, irregular), padded, std_error),
                Flag.TRUNCATED: differs(value, later[None], std_error),
                Flag.NOT_SMOOTH: not_smooth(up, down, predicted, std_error),
            }
        )
    return Result(value, covariance, own_variance, flags, slopes, arms.terms, frozenset(reads))


def _over_times(function: Callable[[Array], Any], times: Array, work: int) -> Any:
    """Map over the times, in batches small enough to bound the memory of a long curve."""
    batch = max(1, _DERIVATIVES_AT_ONCE // work)
    if batch >= times.size:
        return jax.vmap(function)(times)
    batches = -(-times.size // batch)
    batch = -(-times.size // batches)
    mapped = jax.lax.map(jax.vmap(function), jnp.resize(times, (batches, batch)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: times.size], mapped)


def _sum_by_cell(values: Float[Array, "row slot"], cell: Int[Array, " slot"], cells: int) -> Float[Array, "row cell"]:
    """With few cells and many rows a matrix product beats the transposition that a scatter needs."""
    if cells <= 2 * len(values):
        return values @ (cell == np.arange(cells)[:, None]).astype(values.dtype).T
    return jax.ops.segment_sum(values.T, cell, cells).T


def _by_level(value: Float[Array, "time arm level term"]) -> Float[Array, "level row"]:
    return jnp.moveaxis(value, 2, 0).reshape(value.shape[2], -1)


@dataclasses.dataclass
class _Arms:
    """The estimand, batched over arms."""

    function: Callable[..., Any]
    plan: Plan
    cell: Int[Array, " slot"]
    open_cells: Bool[Array, "arm cell"]
    terms: tuple[Label, ...] | None = None

    def evaluate(self, columns: dict[str, Array], mass: Array, t: Array) -> Float[Array, "arm level term"]:
        return self._in_arm_order(self._per_group(columns, mass, t, lambda values, masses: values(masses)))

    def differentiate(self, columns: dict[str, Array], mass: Array, t: Array, *, guard: bool) -> tuple[Array, Slopes]:
        def with_slopes(values: Callable[[Any], Array], masses: tuple[Array, Array, Array]) -> Any:
            def summed_over_levels(masses: Any) -> tuple[Array, Array]:
                value = values(masses)
                return value.sum(axis=0), value

            slopes, value = jacobian(summed_over_levels, masses, guard=guard)
            return value, *(jnp.where(m > 0, slope, 0.0) for m, slope in zip(masses, slopes, strict=True))

        value, own, control, block = zip(*self._per_group(columns, mass, t, with_slopes), strict=True)
        by_cell = self._in_arm_order(block)[..., self.plan.grouping.block_of_cell]
        slopes = Slopes(list(own), self._in_arm_order(control), jnp.where(self.open_cells[:, None], by_cell, 0.0))
        return self._in_arm_order(value), slopes

    def covariance(self, slopes: Slopes, mass: Array, level: Array | None) -> tuple[Array, Array]:
        """Sum over participants of g g', where g is the slope in their slot plus the slope in their cell."""
        grouping = self.plan.grouping
        times, arms, terms, cells = slopes.cell.shape
        rows = times * arms * terms

        def in_level(slope: Array, cell: Array) -> Array:
            return slope if level is None else jnp.where(jnp.asarray(grouping.level_of_cell)[cell] == level, slope, 0.0)

        (control_mass,), *own_masses = self._split(mass)
        (control_cell,), *own_cells = self._split(self.cell)
        control = in_level(slopes.control, control_cell).reshape(rows, -1)
        weighted = control * control_mass
        covariance = weighted @ control.T
        per_cell = _sum_by_cell(weighted, control_cell, cells)

        def own_parts(slope: Array, mass: Array, cell: Array) -> tuple[Array, Array]:
            slope = in_level(slope, cell).reshape(times * terms, -1)
            weighted = slope * mass
            return weighted @ slope.T, _sum_by_cell(weighted, cell, cells)

        parts = [jax.vmap(own_parts, (1, 0, 0))(*x) for x in zip(slopes.own, own_masses, own_cells, strict=True)]
        within, own_per_cell = (self._in_arm_order(x) for x in zip(*parts, strict=True))
        within = jnp.transpose(within.reshape(arms, times, terms, times, terms), (1, 0, 2, 3, 4))
        same_arm = np.eye(arms, dtype=bool)[:, None, None, :, None]
        within = jnp.where(same_arm, within[..., None, :], 0.0).reshape(rows, rows)
        per_cell += jnp.swapaxes(own_per_cell.reshape(arms, times, terms, cells), 0, 1).reshape(rows, cells)

        by_cell = in_level(slopes.cell, np.arange(cells)).reshape(rows, cells)
        cross = (per_cell + by_cell * jax.ops.segment_sum(mass, self.cell, cells) / 2) @ by_cell.T
        return covariance + within + cross + cross.T, jnp.diagonal(within)

    def _per_group(self, columns: dict[str, Array], mass: Array, t: Array, action: Callable[..., Any]) -> list[Any]:
        """`action(values, masses)` for every arm, where `values(masses)` is the estimand per level."""
        layout, grouping = self.plan.layout, self.plan.grouping
        split_columns = {name: self._split(x) for name, x in columns.items()}
        control_columns = {name: parts[0][0] for name, parts in split_columns.items()}
        (control_mass,), *own_masses = self._split(mass)
        control_cell = self.cell[: layout.starts[1]]
        people = jax.ops.segment_sum(mass, self.cell, grouping.cells.size)

        def one_arm(tiers: Any, own_columns: dict[str, Array], own_mass: Array, open_cells: Array) -> Any:
            def values(masses: tuple[Array, Array, Array]) -> Array:
                sides = Side(own_columns, masses[0], tiers), Side(control_columns, masses[1], layout.groups[0].tiers)
                in_level = np.arange(len(grouping.levels))[:, None] == grouping.level_of_block

                def in_one(blocks: Array) -> Array:
                    return self._call(Comparison(sides, masses[2], blocks, self.plan.schema), t)

                return in_one(in_level[0])[None] if len(in_level) == 1 else jax.vmap(in_one)(in_level)

            totals = jax.ops.segment_sum(jnp.where(open_cells, people, 0.0), grouping.block_of_cell, grouping.blocks)
            return action(values, (own_mass, jnp.where(open_cells[control_cell], control_mass, 0.0), totals))

        def over_arms(function: Callable[..., Any], *arguments: Any) -> Any:
            if layout.work <= _SLOTS_IN_CACHE:
                return jax.vmap(function)(*arguments)
            return jax.lax.map(lambda each: function(*each), arguments)

        return [
            over_arms(
                functools.partial(one_arm, group.tiers),
                {name: parts[g] for name, parts in split_columns.items()},
                own_masses[g - 1],
                self.open_cells[np.array(group.arms) - 1] if len(layout.groups) > 2 else self.open_cells,
            )
            for g, group in enumerate(layout.groups[1:], start=1)
        ]

    def _call(self, comparison: Comparison, t: Array) -> Array:
        output = self.function(comparison, t) if self.plan.takes_time else self.function(comparison)
        value, self.terms = flatten_output(output, WHAT)
        limits.check(value.size * len(self.open_cells), limits.ESTIMATES, "estimates")
        return value

    def _split(self, slots: Array) -> list[Array]:
        """One array per group of the layout, arm by slot."""
        layout = self.plan.layout
        bounds = zip(layout.groups, layout.starts, layout.starts[1:], strict=False)
        return [slots[start:stop].reshape(len(group.arms), -1) for group, start, stop in bounds]

    def _in_arm_order(self, per_group: Any) -> Array:
        if len(per_group) == 1:
            return per_group[0]
        return jnp.concatenate(per_group)[np.argsort([a for group in self.plan.layout.groups[1:] for a in group.arms])]
