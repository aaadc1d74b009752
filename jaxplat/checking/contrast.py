"""`check_contrast`: can a contrast rank arms, and does sharing controls help it?"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import InputError
from ..compute.arrays import float64, static_numbers
from ..results.contrast.theta import Theta, TracedContrast, as_contrast
from ..results.display import Displayed

_MOST_POINTS = 1000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ContrastCheck(Displayed):
    """What `check_contrast` found; see it for an example."""

    partial_order: bool  # it rises in r1 and falls in r2 over the whole grid
    c4: bool  # its two partial derivatives have opposite signs over the whole grid
    neutral: float | None  # Theta(r, r), where that is constant
    _grid: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Every grid point: `r1`, `r2`, `value`, the derivatives `d_r1` and `d_r2`, `partial_order` and `c4`."""
        return self._grid.copy()

    @property
    def failures(self) -> pd.DataFrame:
        """The grid points at which either condition fails."""
        return self._grid[~(self._grid.partial_order & self._grid.c4)].reset_index(drop=True)

    @property
    def notes(self) -> tuple[str, ...]:
        """Where each condition fails."""
        names = {"partial_order": "The partial order (rising in r1, falling in r2)", "c4": "Condition C4"}
        failing = {name: self._grid[~self._grid[column]] for column, name in names.items()}
        return tuple(
            f"{name} fails at {len(at):,} of {len(self._grid):,} points, with r1 from {at.r1.min():.3g} to "
            f"{at.r1.max():.3g} and r2 from {at.r2.min():.3g} to {at.r2.max():.3g}."
            for name, at in failing.items()
            if len(at)
        )

    def _display(self) -> tuple[str, pd.DataFrame]:
        conditions = {"condition": ["partial order", "C4"], "holds": [self.partial_order, self.c4]}
        span = f"{self._grid.r1.min():g} to {self._grid.r1.max():g}"
        return f"The contrast, over relative risks from {span}", pd.DataFrame(conditions)


@float64
def check_contrast(theta: Theta, grid: Any = None) -> ContrastCheck:
    """Check a contrast over every pair from a grid of relative risks, by automatic differentiation.

    Args:
        theta: A contrast's name, a `Contrast`, or a JAX function of two scalars.
        grid: The relative risks to try; by default 41 from 0.02 to 5, or across a `Contrast`'s domain.

    Returns:
        A `ContrastCheck`, which says whether the contrast can rank arms and whether sharing controls helps it.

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
    return ContrastCheck(bool(grid.partial_order.all()), bool(grid.c4.all()), contrast.neutral, grid)
