"""The plain way to compare arms: every comparison sees all the rows, in one order, and tells them apart by their
masses.

It does more arithmetic than packing, in proportion to the arms and strata, but needs nothing known beforehand. So it
serves what packing cannot: weights, a schedule that the data decide, and `arm.population`. It is also the quicker way
for a small simulated trial in which nothing can be compressed.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import backend
from ..base.arrays import Array, is_traced, namespace, pytree
from ..base.compilation import compiled
from ..base.segments import segment_sum
from ..base.staging import Staged, require_function
from ..estimates.differentiation import jacobian
from ..measures import uses
from ..measures.measure import PRIVATE, Measure, Schema, raw_columns, rescaled
from ..measures.ordering import in_original_order, safe_ratio
from ..trials.assignment import ESTIMATED
from ..trials.cells import Grouping
from ..trials.protocol import Protocol
from ..trials.trial import Trial
from .atoms import Atoms
from .comparison import Comparison, share_of
from .compress import with_room
from .sorting import order_by_block_and_time

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_ARM, _CELL, _PROBABILITY = (PRIVATE + name for name in ("arm", "cell", "probability"))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RowComparison(Comparison):
    _everyone: Measure  # with mass only in this arm's population
    _sides: tuple[Array, Array]  # the arm's masses and the controls', each summing to its participants
    _is_weighted: bool
    _block: Int[Array, " row"]
    _blocks: int
    _schema: Schema
    raised: list[Array]  # flags from the estimand itself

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
        require_function(functional, "The function given to standardize")
        uses.current().standardizes = True
        own, control = (self._average(functional, side, self._everyone.mass) for side in self._sides)
        return own, control

    def over_strata(self, functional: Callable[[Measure], Any]) -> Any:
        require_function(functional, "The function given to over_strata")
        uses.current().stratifies = True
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


class Case(NamedTuple):
    """One comparison at one time."""

    arm: Array  # its code
    is_open: Bool[Array, " cell"]
    level: Array
    time: Array


@pytree()
class RowInfluence:
    slopes: Float[Array, "estimate atom"]
    order: Int[Array, " row"]  # the input row behind each atom
    participants: Array

    def of_atoms(self) -> Float[Array, "atom estimate"]:
        return self.slopes.T * self.participants

    @property
    def atom_of_row(self) -> Int[Array, " row"]:
        if not is_traced(self.order):
            return np.argsort(self.order)
        return in_original_order(jnp.arange(len(self.order), dtype=np.int32), self.order)

    def matrix(self) -> Float[Array, "row estimate"]:
        return backend.take(self.of_atoms(), self.atom_of_row)


def in_time_order(trial: Trial, horizon: float) -> tuple[Measure, Atoms, Int[Array, " row"]]:
    """The whole trial as a measure and as atoms, and the row behind each. Known rows are padded, to share code."""
    protocol, xp = trial.protocol, namespace(trial.time, trial.event, trial.arm, trial.cell)
    time, event, rows = xp.asarray(trial.time), xp.asarray(trial.event), len(trial.time)
    if math.isfinite(horizon):
        time, event = xp.minimum(time, protocol.outcome.tallied_time(horizon)), xp.where(time <= horizon, event, 0)
    order: Any = np.arange(rows)
    if protocol.outcome.has_events and xp is np:
        order = np.lexsort((event == 0, time))
    elif protocol.outcome.has_events:
        order = order_by_block_and_time(jnp.zeros(rows, np.int32), 2, time, event == 0, exact=True)[0]
    room = rows if xp is jnp else int(with_room(np.array(rows)))
    source = order if room == rows else np.pad(order, (0, room - rows), mode="edge")

    def column(values: Any) -> Any:
        return (
            values
            if xp is jnp and not protocol.outcome.has_events
            else backend.take(values if is_traced(values) else np.asarray(values), source)
        )

    # Three small codes travel as one, since each gather costs as much as a running sum.
    codes = (
        column((xp.asarray(trial.cell, np.int32) * 256 + trial.arm) * 128 + event)
        if protocol.cells.size < 2**16
        else None
    )
    cell, arm, event = (
        (codes >> 15, codes >> 7 & 255, codes & 127)
        if codes is not None
        else map(column, (trial.cell, trial.arm, event))
    )
    time, event = column(time), event.astype(np.int32)
    mass = (np.arange(room) < rows) * (1.0 if trial.counts is None else column(trial.counts))
    columns, schema = protocol.cells.columns(
        cell, dataclasses.replace(protocol.schema, horizon=horizon, in_time_order=True)
    )
    columns |= {name: column(x) for name, x in (trial.baseline | trial.kept).items()}
    columns |= {"time": time, "event": event, _ARM: arm.astype(np.int32), _CELL: cell.astype(np.int32)}
    if trial.probability is not None:
        columns[_PROBABILITY] = column(trial.probability)
    return Measure(columns, mass, schema), Atoms(time, event, arm, cell, mass, {}, cell, cell, order), order


def one_case(
    estimand: Callable[[Comparison, Array], Any], protocol: Protocol, grouping: Grouping, P: Measure, case: Case
) -> tuple[Any, Array]:
    """What the estimand returns, and any flags that it raises."""
    columns = raw_columns(P)
    arm, cell = columns[_ARM], columns[_CELL]
    inside = jnp.broadcast_to(_by_cell(case.is_open & (grouping.level_of_cell == case.level), cell), cell.shape)
    sides: list[Array] = [jnp.where(inside & (arm == code), P.mass, 0.0) for code in (case.arm, 0)]
    if protocol.weighting is not None:
        pool, pools = backend.take(protocol.pool_of_cell.astype(np.int32), cell), int(protocol.pool_of_cell.max()) + 1
        for i, code in enumerate((case.arm, 0)):
            if protocol.weighting == ESTIMATED:
                total, alike = (
                    segment_sum(mass, pool, pools) for mass in (P.mass, jnp.where(arm == code, P.mass, 0.0))
                )
                weight = backend.take(safe_ratio(total, alike, alike > 0), pool)
            else:
                weight = safe_ratio(jnp.ones(()), columns[_PROBABILITY], columns[_PROBABILITY] > 0)
            sides[i] = rescaled(sides[i] * weight, sides[i].sum())
    everyone = dataclasses.replace(
        P, _columns=columns | {"active": arm == case.arm}, mass=jnp.where(inside, P.mass, 0.0)
    )
    block = _by_cell(grouping.block_of_cell, cell)
    comparison = RowComparison(
        everyone, (sides[0], sides[1]), protocol.weighting is not None, block, grouping.blocks, P.schema, []
    )
    output = estimand(comparison, case.time)
    return output, functools.reduce(jnp.bitwise_or, comparison.raised, jnp.zeros((), np.int32))


def _by_cell(table: Array, cell: Array) -> Array:
    return backend.current().look_up(jnp.asarray(table), cell)


@compiled
def differentiate_cases(estimand: Staged, P: Measure, cases: Case, *, guard: bool, work: int) -> tuple[Array, ...]:
    """Values, flags, slopes, the covariance and each variance's part from the arm itself. Rows run by case and term."""

    def of_case(case: Case) -> tuple[Array, ...]:
        def value_at(mass: Array) -> tuple[Array, Any]:
            found = estimand(dataclasses.replace(P, mass=mass), case)
            return found[0], found

        slopes, (value, flags) = jacobian(value_at, P.mass, guard=guard)
        slopes = jnp.where(P.mass > 0, slopes, 0.0)
        return (
            value,
            jnp.full(value.shape, flags),
            slopes,
            slopes**2 @ jnp.where(raw_columns(P)[_ARM] == case.arm, P.mass, 0.0),
        )

    at_once = len(cases.arm) * work <= backend.current().derivatives_at_once
    found = jax.vmap(of_case)(cases) if at_once else jax.lax.map(of_case, cases)
    value, flags, slopes, own = (x.reshape(-1, *x.shape[2:]) for x in found)
    return value, flags, slopes, backend.current().products(slopes * P.mass, slopes), own
