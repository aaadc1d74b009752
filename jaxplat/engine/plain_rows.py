"""The plain route: every comparison sees all the rows, and tells them apart by their masses.

It does more arithmetic than packing, in proportion to the arms and strata, but needs nothing known beforehand. So it
serves what packing cannot: weights, a schedule that the data decide, `arm.population`, and `estimate`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import limits
from ..compute import backend
from ..compute.arrays import Array, Bool, Float, Int, pytree
from ..compute.compilation import compiled
from ..compute.derivatives import jacobian
from ..compute.segments import segment_sum
from ..compute.staging import Staged
from ..measures.measure import PRIVATE, UNWEIGHTED, Measure, Schema, raw_columns, rescaled
from ..measures.ordering import safe_ratio
from ..trials.assignment import ESTIMATED
from ..trials.cells import Grouping
from ..trials.protocol import Protocol
from .atoms import Atoms
from .comparison import Comparison, Output, share_of

_ARM, _CELL, PROBABILITY = (PRIVATE + name for name in ("arm", "cell", "probability"))


class Case(NamedTuple):
    """One comparison at one time."""

    arm: Array  # its code
    is_open: Bool[Array, " cell"]
    level: Array
    time: Array


def measure_of_rows(atoms: Atoms, grouping: Grouping, schema: Schema) -> Measure:
    columns = grouping.cells.columns(atoms.cell, Schema())[0] | atoms.kept
    return Measure(
        columns | {"time": atoms.time, "event": atoms.event, _ARM: atoms.arm, _CELL: atoms.cell}, atoms.mass, schema
    )


class RowComparison(Comparison):
    """Its measures all have the atoms of `P`, which is the whole trial."""

    def __init__(self, P: Measure, case: Case, protocol: Protocol, grouping: Grouping) -> None:
        super().__init__(P.schema)
        columns = raw_columns(P)
        arm, cell = columns[_ARM], columns[_CELL]
        inside = jnp.broadcast_to(_by_cell(case.is_open & (grouping.level_of_cell == case.level), cell), cell.shape)
        # The arm's masses and the controls', each of which sums to its participants.
        self._sides: list[Any] = [jnp.where(inside & (arm == code), P.mass, 0.0) for code in (case.arm, 0)]
        self._is_weighted = protocol.weighting is not None
        if self._is_weighted:
            weights = (_inverse_probabilities(P, code, protocol) for code in (case.arm, 0))
            self._sides = [
                rescaled(side * weight, side.sum()) for side, weight in zip(self._sides, weights, strict=True)
            ]
            columns = columns | {UNWEIGHTED: P.mass}
        self._everyone = dataclasses.replace(
            P, _columns=columns | {"active": arm == case.arm}, mass=jnp.where(inside, P.mass, 0.0)
        )
        self._block, self._blocks = _by_cell(grouping.block_of_cell, cell), grouping.blocks

    @property
    def population(self) -> Measure:
        return self._everyone

    @property
    def measure(self) -> Measure:
        own, control = self._sides
        if self._is_weighted:
            own, control = (rescaled(side, (own.sum() + control.sum()) / 2) for side in self._sides)
        return self._with(own + control)

    def standardize(self, functional: Callable[[Measure], Any]) -> tuple[Any, Any]:
        own, control = (self._average(functional, side, self._everyone.mass) for side in self._sides)
        return own, control

    def over_strata(self, functional: Callable[[Measure], Any]) -> Any:
        whole = self.measure
        return functional(whole) if self._blocks == 1 else self._average(functional, whole.mass, whole.mass)

    def _average(self, functional: Callable[[Measure], Any], mass: Array, shares_of: Array) -> Any:
        def in_block(block: Array) -> Any:
            inside = self._block == block
            share = jnp.where(inside, shares_of, 0.0).sum() / shares_of.sum()
            return share_of(lambda mass: functional(self._with(mass)), jnp.where(inside, mass, 0.0), share)

        return jax.tree.map(lambda terms: terms.sum(axis=0), jax.vmap(in_block)(jnp.arange(self._blocks)))

    def _with(self, mass: Array) -> Measure:
        return dataclasses.replace(self._everyone, mass=mass)


def _inverse_probabilities(P: Measure, code: Any, protocol: Protocol) -> Array:
    columns = raw_columns(P)
    if protocol.weighting != ESTIMATED:
        return safe_ratio(jnp.ones(()), columns[PROBABILITY], columns[PROBABILITY] > 0)
    pool = backend.take(protocol.pool_of_cell.astype(np.int32), columns[_CELL])
    pools = int(protocol.pool_of_cell.max()) + 1
    total, alike = (segment_sum(mass, pool, pools) for mass in (P.mass, jnp.where(columns[_ARM] == code, P.mass, 0.0)))
    return backend.take(safe_ratio(total, alike, alike > 0), pool)


def _by_cell(table: Array, cell: Array) -> Array:
    return backend.current().look_up(jnp.asarray(table), cell)


@pytree("largest")
class PlainRows:
    """Every comparison of a trial, as cases of one measure. `PackedArms` is the other form."""

    estimand: Staged  # of the measure and a case
    P: Measure
    cases: Case | None  # None for `estimate`, whose function takes the whole measure
    largest: int  # the most numbers in any array of one case
    own_atoms: Any = None  # how many, where others have been added

    @property
    def mass(self) -> Float[Array, " atom"]:
        return self.P.mass

    @property
    def columns(self) -> dict[str, Array]:
        return raw_columns(self.P)

    @property
    def filled(self) -> Bool[Array, " atom"]:
        return jnp.arange(self.mass.size) < self.own_atoms

    def with_atoms(self, mass: Array, columns: dict[str, Array]) -> PlainRows:
        return dataclasses.replace(self, P=dataclasses.replace(self.P, mass=mass, _columns=columns))

    def with_spare_atoms(self, enlarged: Staged | None) -> PlainRows | None:
        """With n + 1 more, of no mass, which is enough to move a median. None if the estimand is tied to n."""
        if enlarged is None:
            return None
        P, added = _with_explicit_order(self.P), self.mass.size + 1
        columns = {name: jnp.pad(x, (0, added), mode="edge") for name, x in self.columns.items()}
        order = None if P.time_order is None else jnp.append(P.time_order, added - 1 + jnp.arange(added))
        P = Measure({**columns}, jnp.pad(P.mass, (0, added)), P.schema, order)
        return dataclasses.replace(self, estimand=enlarged, P=P, own_atoms=added - 1)

    def with_split_atoms(self, enlarged: Staged, halves: Float[Array, "atom 2"]) -> PlainRows:
        """Atom i becomes atoms 2i and 2i + 1. One more, of no mass, makes up the number."""
        P = _with_explicit_order(self.P)
        columns = {name: jnp.append(jnp.repeat(x, 2), x[-1]) for name, x in self.columns.items()}
        order = None if P.time_order is None else jnp.append(2 * P.time_order[:, None] + np.arange(2), 2 * P.mass.size)
        P = Measure({**columns}, jnp.append(halves, 0.0), P.schema, order)
        return dataclasses.replace(self, estimand=enlarged, P=P)

    def each(self, action: Callable[[Callable[[Array], Array], Array], Any]) -> Any:
        """`action(values, mass)` for every case. Each result is flat by case and term."""
        results = self.over_cases(
            lambda case: action(lambda mass: self.output_at(mass, case).value, self.mass), at_once=False
        )
        return jax.tree.map(jnp.ravel, results)

    def output_at(self, mass: Array, case: Case | None) -> Output:
        return self.estimand(dataclasses.replace(self.P, mass=mass), case)

    def over_cases(self, function: Callable[[Any], Any], *, at_once: bool) -> Any:
        if self.cases is None:
            return jax.tree.map(lambda x: x[None], function(None))
        return jax.vmap(function)(self.cases) if at_once else jax.lax.map(function, self.cases)


def shapes_of(P: Measure) -> Hashable:
    leaves, structure = jax.tree.flatten(P)
    return structure, tuple((x.shape, x.dtype) for x in leaves)


def enlarged_shapes(P: Measure) -> Measure:
    """Those of `with_spare_atoms` and `with_split_atoms`."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((2 * len(x) + 1,), x.dtype), _with_explicit_order(P))


def _with_explicit_order(P: Measure) -> Measure:
    if not P.schema.in_time_order:
        return P
    schema = dataclasses.replace(P.schema, in_time_order=False)
    return dataclasses.replace(P, schema=schema, time_order=np.arange(P.mass.size))


@compiled
def differentiate_rows(rows: PlainRows, *, guard: bool) -> tuple[Output, Array, Array, Array]:
    """The outputs by case; and the covariance, each variance's part from the arm itself, and the slopes."""

    def of_case(case: Case | None) -> tuple[Output, Array, Array]:
        def value_at(mass: Array) -> tuple[Array, Output]:
            output = rows.output_at(mass, case)
            return output.value, output

        slopes, output = jacobian(value_at, rows.mass, guard=guard)
        slopes = jnp.where(rows.mass > 0, slopes, 0.0)
        own = rows.mass if case is None else jnp.where(rows.columns[_ARM] == case.arm, rows.mass, 0.0)
        return output, slopes, slopes**2 @ own

    cases, terms = 1 if rows.cases is None else len(rows.cases.arm), rows.estimand.output_shapes.value.size
    advice = "Ask for fewer times or estimates."
    limits.check(cases * terms * rows.mass.size, limits.DERIVATIVES, "derivatives (rows times estimates)", advice)
    output, slopes, own = rows.over_cases(
        of_case, at_once=cases * rows.largest <= backend.current().derivatives_at_once
    )
    slopes = slopes.reshape(-1, rows.mass.size)
    return output, backend.current().products(slopes * rows.mass, slopes), own.ravel(), slopes


@pytree()
class RowInfluence:
    slopes: Float[Array, "estimate atom"]
    atom_of_row: Int[Array, " row"]
    participants: Array

    def of_atoms(self) -> Float[Array, "atom estimate"]:
        return self.slopes.T * self.participants

    def matrix(self) -> Float[Array, "row estimate"]:
        return backend.take(self.of_atoms(), self.atom_of_row)
