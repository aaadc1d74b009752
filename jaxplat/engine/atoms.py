"""`Atoms`: a trial's rows after those that no estimand could tell apart have been merged."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..compute.arrays import Array, Float, Int


class Atoms(NamedTuple):
    """A traced trial also has unused atoms, which have no mass and are in no block."""

    time: Float[Array, " atom"]
    event: Int[Array, " atom"]
    arm: Int[Array, " atom"]
    cell: Int[Array, " atom"]
    mass: Float[Array, " atom"]
    kept: dict[str, Array]
    block: Int[Array, " atom"]  # flat by arm and block
    sizes: Int[Array, " block"]
    of_row: Int[Array, " row"]
    order: Int[Array, " atom"] | None = None  # by block and then time, with events first; None if they are so already
    time_order: Int[Array, " atom"] | None = None  # by time alone, where an estimand needs that
    person_time: Float[Array, " atom"] | None = None  # in place of mass times time, where runs have been merged
    fits: Any = True  # whether the layout had room for them
