"""A trial's cells (window by stratum), and how one analysis groups them."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np

from ..base.errors import InputError, shown, unknown
from ..base.labels import Label, as_list
from ..compute import backend
from ..compute.arrays import Array, namespace
from ..measures.measure import Schema


@dataclasses.dataclass(frozen=True)
class Cells:
    """The windows and strata of a trial. Only this class knows how a cell's code is made from the two."""

    windows: tuple[Label, ...]
    window_name: str
    covariates: tuple[tuple[str, tuple[Label, ...]], ...]  # each one's name and levels
    strata: tuple[tuple[int, ...], ...]  # each one's level of every covariate, then any code for the arms open to it
    merged: tuple[Label, ...] | None = None  # what each window counts as for adjustment

    @property
    def size(self) -> int:
        return len(self.windows) * len(self.strata)

    @property
    def window_of_cell(self) -> np.ndarray:
        return np.arange(self.size) // len(self.strata)

    @property
    def stratum_of_cell(self) -> np.ndarray:
        return np.arange(self.size) % len(self.strata)

    def code(self, window: Array, stratum: Array) -> Array:
        """The cell of each window and stratum."""
        return (window * np.int32(len(self.strata)) + stratum).astype(np.int32)

    @property
    def merged_window(self) -> np.ndarray:
        """For each window, the code of what it counts as for adjustment."""
        return self.variable("window")[0][self.stratum_of_cell == 0]

    def variable(self, name: Any, *, merged: bool = True) -> tuple[np.ndarray, tuple[Label, ...]]:
        """A covariate or the window: its code in each cell, and its levels."""
        for i, (covariate, levels) in enumerate(self.covariates):
            if name == covariate and name != self.window_name:
                return np.tile([stratum[i] for stratum in self.strata], len(self.windows)), levels
        if name not in (self.window_name, "window"):
            raise unknown("covariate", name, [*dict(self.covariates), self.window_name])
        counts_as = self.merged if merged and self.merged else self.windows
        levels = tuple(dict.fromkeys(counts_as))
        return np.array([levels.index(label) for label in counts_as])[self.window_of_cell], levels

    def columns(self, cell: Array, schema: Schema) -> tuple[dict[str, Array], Schema]:
        """The window and covariates of atoms in these cells, as a measure's columns."""
        columns = {}
        for name in dict.fromkeys(["window", self.window_name, *dict(self.covariates)]):
            codes, levels = self.variable(name, merged=False)
            values, schema = label_column(name, codes, levels, schema)
            columns[name] = backend.take(values, cell)
        return columns, schema


def label_column(name: str, codes: Array, levels: tuple[Label, ...], schema: Schema) -> tuple[Array, Schema]:
    """Labels as a measure's column. Numbers stay numbers, so that an estimand can compute with them."""
    if all(isinstance(level, int | float) for level in levels):
        values = namespace(codes).asarray(np.array(levels))[codes]
        return values, dataclasses.replace(schema, values=(*schema.values, (name, levels)))
    return codes, dataclasses.replace(schema, labels=(*schema.labels, (name, levels)))


@dataclasses.dataclass(frozen=True)
class Grouping:
    """Cells grouped into blocks, which each get their own curves, and blocks into the levels of `by`."""

    cells: Cells
    adjusted: tuple[str, ...]
    by: str | None
    block_of_cell: np.ndarray = dataclasses.field(compare=False)
    level_of_block: np.ndarray = dataclasses.field(compare=False)
    levels: tuple[Label, ...] = dataclasses.field(compare=False)

    @property
    def blocks(self) -> int:
        return len(self.level_of_block)

    @property
    def level_of_cell(self) -> np.ndarray:
        return self.level_of_block[self.block_of_cell]

    @functools.cached_property
    def rank_in_block(self) -> np.ndarray:
        """For each cell, how many earlier cells are in its block."""
        order = np.argsort(self.block_of_cell, kind="stable")
        ranks = np.arange(len(order)) - np.searchsorted(self.block_of_cell[order], self.block_of_cell[order])
        return ranks[np.argsort(order)].astype(np.int32)

    def blocks_of_arms(self, arms: int) -> np.ndarray:
        """For each arm and cell, flat, the block, also flat by arm."""
        return (np.arange(arms)[:, None] * self.blocks + self.block_of_cell).ravel().astype(np.int32)

    def describe(self, block: int) -> str:
        """Such as "sex 'F', epoch 2"; empty without adjustment."""
        cell = int(np.argmax(self.block_of_cell == block))
        variables = {name: self.cells.variable(name) for name in self.adjusted}
        return ", ".join(f"{name} {shown(levels[codes[cell]])}" for name, (codes, levels) in variables.items())


def group_cells(cells: Cells, adjust: Any, by: Any) -> Grouping:
    """Check `adjust` and `by`, and group the cells accordingly. The `by` variable is always adjusted for."""
    if isinstance(adjust, bool | np.bool_):
        adjust = list(dict(cells.covariates)) if adjust else []
    elif adjust is None:
        raise InputError("adjust must be True, False or a list of covariates.")
    if by is not None and not isinstance(by, str):
        raise InputError(f"by names one covariate, or the window, not {by!r:.60}.")
    names = [*as_list(by), *as_list(adjust)]
    for name in names:
        cells.variable(name)
    adjusted = tuple(dict.fromkeys(cells.window_name if name == "window" else name for name in names))
    # The labels' types are part of the key because 1, 1.0 and True are equal, yet read differently.
    spelling = repr(None if by is None else cells.variable(by)[1])
    return _grouping(cells, adjusted, by, spelling)


@functools.lru_cache(maxsize=32)
def _grouping(cells: Cells, adjusted: tuple[str, ...], by: str | None, _spelling: str) -> Grouping:
    codes = np.column_stack([cells.variable(name)[0] for name in adjusted] or [np.zeros(cells.size, int)])
    blocks, block_of_cell = np.unique(codes, axis=0, return_inverse=True)
    if by is None:
        return Grouping(cells, adjusted, by, block_of_cell.ravel(), np.zeros(len(blocks), int), (None,))
    return Grouping(cells, adjusted, by, block_of_cell.ravel(), blocks[:, 0], cells.variable(by)[1])


def too_many_levels(name: Any, levels: int) -> str:
    return (
        f"Covariate {shown(name)} has {levels:,} levels, too many to give each its own curves. "
        "Group it into a few, for instance with pandas.cut or pandas.qcut."
    )
