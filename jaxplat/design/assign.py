"""Step 2 of a simulated trial: give each place its stratum, its date and, from a table of probabilities, its arm."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..compute.arrays import Array, Bool, Float, Int, namespace
from ..compute.backend import step_of_a_draw, take
from .draw import Chances
from .model import Numbers, Places, Structure, could_get
from .steps import look_up
from .streams import Purpose


class Enrolled(NamedTuple):
    arm: Int[Array, " place"]
    window: Int[Array, " place"]
    stratum: Int[Array, " place"]
    entry: Float[Array, " place"] | None  # the calendar date; None for an outcome without times
    filled: Bool[Array, " place"]


def assign(structure: Structure, numbers: Numbers, places: Places, chances: Chances) -> Enrolled:
    xp, window = namespace(numbers, places, chances.drawn), places.window
    stratum, arm, entry = xp.zeros_like(window), places.arm, None
    if Purpose.STRATUM in chances.purposes:
        stratum = step_of_a_draw(lambda: _category(chances.of(Purpose.STRATUM), numbers.mix, window), numbers.always)
    filled = xp.arange(len(window)) < numbers.sizes.sum()
    if structure.protocol.eligible is not None:
        drawn, chance = drawn_arms(structure, numbers.sizes.astype(float), window, stratum, chances)
        stays = take(could_get(structure.protocol).ravel(), arm * len(structure.protocol.cells.strata) + stratum)
        arm, filled = xp.where(stays & (not structure.randomized), arm, drawn), filled & (chance > 0)
    elif structure.randomized:
        arm = _category(chances.of(Purpose.ARM), numbers.sizes.T.astype(float), window)
    if Purpose.ENTRY in chances.purposes:
        entry = look_up(numbers.start, window) + look_up(numbers.end - numbers.start, window) * chances.of(
            Purpose.ENTRY
        )
    return Enrolled(arm, window, stratum, entry, filled)


def drawn_arms(
    structure: Structure, weights: Float[Array, "arm window"], window: Array, stratum: Array, chances: Chances
) -> tuple[Array, Array]:
    """Each place's arm, in proportion to the weights of those that it could get; and the chance of that arm."""
    cell = structure.protocol.cells.code(window, stratum)
    table = chances_by_cell(structure, weights)
    arm = _category(chances.of(Purpose.ARM), table, cell)
    return arm, take(table.ravel(), cell * len(weights) + arm)


def chances_by_cell(structure: Structure, weights: Float[Array, "arm window"]) -> Float[Array, "cell arm"]:
    cells = structure.protocol.cells
    table = (weights[:, cells.window_of_cell] * could_get(structure.protocol)[:, cells.stratum_of_cell]).T
    total = table.sum(axis=1, keepdims=True)
    return table / namespace(total).where(total > 0, total, 1.0)


def _category(chance: Array, weights: Float[Array, "window category"], window: Array) -> Int[Array, " place"]:
    edges = weights @ np.tri(weights.shape[1]).T
    return sum((chance >= look_up(edge, window)).astype(np.int32) for edge in (edges / edges[:, -1:]).T[:-1])  # type: ignore[return-value]
