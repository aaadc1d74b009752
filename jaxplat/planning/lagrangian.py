"""An augmented Lagrangian over the unit box: minimize one figure while the others stay at zero or more."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..compute.arrays import Array
from ..compute.compilation import compiled
from ..compute.pieces import apart

_MOST_ROUNDS, _MOST_ROUNDS_IF_NEAR, _MOST_STEPS, _MEMORY = 14, 4, 150, 20
_FIRST_PENALTY, _GROWTH, _LARGEST_PENALTY = 50.0, 8, 1e7
_FLAT = 1e-4  # a slope, in shares of the objective for the whole width of the box
_IDLE, _PLACES = 2e-3, np.linspace(0.1, 0.9, 7)  # such a slope on a plateau, and where else to try
_FEASIBLE = 1e-6  # a shortfall, in about the same widths


class NotFinite(Exception):
    """Its argument says which figures are, at the start."""


class Merit(NamedTuple):
    """The function that one round minimizes. The last three have an entry for each constraint."""

    unit: float  # of the objective
    multipliers: np.ndarray
    penalties: np.ndarray
    margins: np.ndarray

    def pressure(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(self.multipliers - self.penalties * (values[1:] - self.margins), 0.0)

    def of(self, values: np.ndarray) -> float:
        return values[0] / self.unit + (self.pressure(values) ** 2 / (2 * self.penalties)).sum()

    def weights(self, values: np.ndarray) -> np.ndarray:
        """Its derivative in each figure."""
        return np.append(1 / self.unit, -self.pressure(values))


@dataclasses.dataclass
class Solver:
    """`figures(x, given)` is the objective and then the constraints. The multipliers carry over between calls."""

    figures: Callable[[Array, Any], Array]
    report: Callable[[np.ndarray], None]  # is shown the figures after each step
    margins: np.ndarray  # by which each constraint must be exceeded
    multipliers: np.ndarray

    def values(self, x: np.ndarray, given: Any) -> np.ndarray:
        return self._with_slopes(x, given)[0]

    def solve(
        self, x: np.ndarray, given: Any, is_free: np.ndarray, *, is_near: bool = False
    ) -> tuple[np.ndarray, bool]:
        """The point reached, and whether it is stationary and feasible. From a point that `is_near`, it tries less."""
        penalty, shortfall_before = _FIRST_PENALTY * (_GROWTH**2 if is_near else 1), np.inf
        for number in range(_MOST_ROUNDS_IF_NEAR if is_near else _MOST_ROUNDS):
            if number < (1 if is_near else 3):  # Far from the optimum, the slopes say little about the scales there.
                units, is_idle = self._scales(x, given)
            # The aim is a little inside the constraints, so that a solution within the tolerance meets them.
            margins = self.margins + 2 * _FEASIBLE * units[1:]
            merit = Merit(units[0], self.multipliers / units[0], penalty / units[1:] ** 2, margins)
            if number == 2 and not is_near:
                x = self._off_plateaus(x, given, is_free & is_idle, merit)
            x, values, is_stationary = self._descend(x, given, is_free, merit)
            # A constraint must hold, and must bind if it has a multiplier.
            room = np.minimum(values[1:] - margins, merit.multipliers / merit.penalties)
            shortfall = np.abs(room / units[1:]).max(initial=0.0)
            if is_stationary and shortfall < _FEASIBLE and (is_near or number >= 2):
                return x, True
            if penalty >= _LARGEST_PENALTY:
                break
            self.multipliers = merit.pressure(values) * units[0]
            penalty, shortfall_before = penalty * (_GROWTH if shortfall > shortfall_before / 4 else 1), shortfall
        return x, is_stationary and shortfall < 100 * _FEASIBLE

    def _scales(self, x: np.ndarray, given: Any) -> tuple[np.ndarray, np.ndarray]:
        """A unit for each figure; and for each variable, whether the objective hardly moves with it here."""
        values, slope_of = self._with_slopes(x, given)
        slopes = np.array([slope_of(weights) for weights in np.eye(len(values))])
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            # One undefined value can spoil every gradient, so the values are blamed first.
            is_finite = np.isfinite(slopes).all(axis=1) if np.isfinite(values).all() else np.isfinite(values)
            raise NotFinite(np.flatnonzero(~is_finite))
        units = np.maximum(np.maximum(np.linalg.norm(slopes, axis=1), np.abs(values)), 1e-12)
        return units, np.abs(slopes[0]) < _IDLE * units[0]

    def _off_plateaus(self, x: np.ndarray, given: Any, is_idle: np.ndarray, merit: Merit) -> np.ndarray:
        """A boundary that no trial reaches has no gradient, so such variables are tried across their range."""
        for k in np.flatnonzero(is_idle):
            tried = [np.where(np.arange(len(x)) == k, place, x) for place in (x[k], *_PLACES)]
            merits = np.array([merit.of(self.values(each, given)) for each in tried])
            x = tried[np.nanargmin(merits)] if np.nanmin(merits) < merits[0] - 1e-7 else x
        return x

    def _with_slopes(self, x: np.ndarray, given: Any) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The figures, and a function that gives the gradient of any weighted sum of them."""
        with apart():
            values, pullback = jax.vjp(lambda x: self.figures(x, given), x)
        return np.asarray(values), lambda weights: np.asarray(pullback(weights)[0])

    def _descend(self, x: np.ndarray, given: Any, is_free: np.ndarray, merit: Merit) -> tuple[Any, Any, bool]:
        """L-BFGS, projected onto the box. A variable that is pressed against a limit is left out of the step."""
        import optax  # Imported here because it would slow the start of every command.

        values, slope_of = self._with_slopes(x, given)
        slope, state, moving, stalls = slope_of(merit.weights(values)), None, is_free, 0
        for _ in range(_MOST_STEPS):
            was_moving, moving = moving, is_free & ~((x <= 0) & (slope > 0)) & ~((x >= 1) & (slope < 0))
            if np.abs(slope * moving).max(initial=0.0) < _FLAT or stalls >= 3:
                return x, values, True
            is_fresh = state is None or (moving != was_moving).any()
            memory = optax.scale_by_lbfgs(_MEMORY).init(x) if is_fresh else state
            direction, state = _direction(slope * moving, memory, x)
            direction = np.asarray(direction) * moving
            step, is_finite = min(1.0, (0.05 if is_fresh else 0.3) / max(np.abs(direction).max(), 1e-300)), True
            for _ in range(25 if direction @ slope > 0 else 0):
                trial = np.asarray(optax.projections.projection_box(x - step * direction, 0.0, 1.0))
                found, slope_of = self._with_slopes(trial, given)
                gain, promised = merit.of(values) - merit.of(found), slope @ (x - trial)
                is_finite = bool(np.isfinite(gain))
                if gain >= 1e-4 * promised:
                    new_slope = slope_of(merit.weights(found))
                    if is_finite := bool(np.isfinite(new_slope).all()):
                        break
                # To the least of the parabola through both points.
                step *= np.clip(promised / (2 * (promised - gain)), 0.05, 0.5) if promised > gain else 0.3
            else:
                if is_fresh:  # Not even the steepest way leads down, so this is a kink or an edge.
                    return x, values, is_finite
                state = None
                continue
            state = state if (trial - x) @ (new_slope - slope) > 0 else None
            x, values, slope, stalls = trial, found, new_slope, stalls + 1 if gain < 1e-10 else 0
            self.report(values)
        return x, values, False


@compiled
def _direction(slope: Array, state: Any, x: Array) -> tuple[Array, Any]:
    import optax

    return optax.scale_by_lbfgs(_MEMORY).update(slope, state, x)
