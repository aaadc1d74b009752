"""`check_contrast`: can a contrast rank arms, and does sharing controls help it?"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import InputError
from ..compute.arrays import float64, static_numbers
from ..results.contrast.theta import Theta, TracedContrast, as_contrast, failing
from ..results.display import Tabulated

_MOST_POINTS = 1000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ContrastCheck(Tabulated):
    """What `check_contrast` found; see it for an example."""

    partial_order: bool  # it rises in r1 and falls in r2 over the whole grid
    c4: bool  # its two partial derivatives have opposite signs over the whole grid
    neutral: float | None  # Theta(r, r), where that is constant

    @property
    def failures(self) -> pd.DataFrame:
        """The grid points at which either condition fails."""
        return self.frame[~(self.frame.partial_order & self.frame.c4)].reset_index(drop=True)

    def _display(self) -> tuple[str, pd.DataFrame]:
        conditions = {"condition": ["partial order", "C4"], "holds": [self.partial_order, self.c4]}
        return self.heading, pd.DataFrame(conditions)


@float64
def check_contrast(theta: Theta, grid: Any = None) -> ContrastCheck:
    """Check a contrast over every pair from a grid of relative risks, by automatic differentiation.

    Args:
        theta: A contrast's name, a `Contrast`, or a JAX function of two scalars.
        grid: The relative risks to try; by default 41 from 0.02 to 5, or across a `Contrast`'s domain.

    Returns:
        A `ContrastCheck`, which says whether the contrast can rank arms and whether sharing controls helps it.
        Its frame has each grid point: `r1`, `r2`, `value`, the derivatives `d_r1` and `d_r2`, `partial_order` and `c4`.

    >>> check = check_contrast(lambda r1, r2: (r1 - r2) ** 3)
    >>> check.partial_order, check.c4
    (True, False)
    """
    points = None if grid is None else np.array(static_numbers("grid", grid))
    if points is not None and (not 2 <= len(points) <= _MOST_POINTS or points[0] <= 0):
        raise InputError(f"grid must hold 2 to {_MOST_POINTS:,} different, positive relative risks.")
    return checked(as_contrast(theta), points)


def checked(contrast: TracedContrast, points: np.ndarray | None = None) -> ContrastCheck:
    columns = contrast.on_grid(contrast.grid if points is None else points)
    if columns is None:
        raise InputError("The contrast depends on traced values, so it cannot be checked. Give it plain numbers.")
    grid = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    names = {"partial_order": "The partial order (rising in r1, falling in r2)", "c4": "Condition C4"}
    notes = tuple(f"{name} {failing(columns, column)}." for column, name in names.items() if not grid[column].all())
    heading = f"The contrast, over relative risks from {grid.r1.min():g} to {grid.r1.max():g}"
    holds = bool(grid.partial_order.all()), bool(grid.c4.all())
    return ContrastCheck(*holds, contrast.neutral, heading=heading, frame=grid, notes=notes)
