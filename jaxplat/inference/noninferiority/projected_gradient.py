"""Preconditioned projected gradient on one piece of the null."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...compute.arrays import Array, Bool, Float

MOST_STEPS = 300
_TOLERANCE = 1e-10
_ON_BOUND = 1e-10
_STEP_SIZES = np.array([1, 2, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6])


class Piece(NamedTuple):
    """Minimize (x - centre)' precision (x - centre), where x is y with base(y_j) added to y_i, and y is in a box."""

    centre: Float[Array, " arm"]
    precision: Float[Array, "arm arm"]
    base: Callable[[Array], Array]
    is_i: Bool[Array, " arm"]
    is_j: Bool[Array, " arm"]
    floor: Float[Array, " arm"]
    ceiling: Float[Array, " arm"]
    curved: bool

    def y_j(self, y: Array) -> Array:
        return jnp.where(self.is_j, y, 0.0).sum() + ~self.is_j.any()

    def distance(self, y: Array, base: Array) -> Array:
        away = y + jnp.where(self.is_i, base, 0.0) - self.centre
        return (away[:, None] * self.precision * away).sum()


def inverse_on(matrix: Float[Array, "k k"], chosen: Bool[Array, " k"]) -> tuple[Float[Array, "k k"], Array]:
    """The inverse of a positive definite matrix's chosen part (zero elsewhere), and its smallest pivot.

    The sweep operator, because it batches into plain array operations on any device, and its pivots
    tell a singular matrix.
    """
    both = chosen[:, None] & chosen

    def sweep(k: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, smallest = state
        here, row, pivot = jnp.arange(len(matrix)) == k, swept[k], swept[k, k]
        scaled = jnp.where(here, -1.0, row) / pivot
        swept = jnp.where(here[:, None], scaled, jnp.where(here, scaled[:, None], swept - row[:, None] * scaled))
        return swept, jnp.minimum(smallest, pivot)

    swept, smallest = jax.lax.fori_loop(0, len(matrix), sweep, (jnp.where(both, matrix, jnp.eye(len(matrix))), jnp.inf))
    return jnp.where(both, -swept, 0.0), smallest


def minimize(piece: Piece, start: Float[Array, " arm"]) -> tuple[Array, Array]:
    """The minimum reached from `start`, and whether it meets the optimality condition.

    Coordinates that the gradient presses against a bound are held. The rest are scaled by the
    inverse curvature, without which correlations near one would need thousands of steps. The search
    stops when the decrease that this scaled gradient promises is negligible: the KKT condition.
    """
    import optax  # Imported here because it would slow the start of every command.

    def precondition(gradient: Array, state: Any, params: Any = None, *, metric: Array) -> tuple[Array, Any]:
        return (metric * gradient).sum(axis=1), state

    optimizer = optax.chain(optax.GradientTransformationExtraArgs(optax.init_empty_state, precondition), optax.sgd(1.0))

    def objective(y: Array) -> Array:
        return jnp.nan_to_num(piece.distance(y, piece.base(piece.y_j(y))), nan=jnp.inf, posinf=jnp.inf)

    def step(state: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
        y, _, _, count = state
        (base, slope), (_, bend) = _two_derivatives(piece.base, piece.y_j(y))
        value, (in_x, in_base) = jax.value_and_grad(piece.distance, (0, 1))(y, base)
        gradient = in_x + jnp.where(piece.is_j, slope * in_base, 0.0)
        at_floor, at_ceiling = y <= piece.floor + _ON_BOUND, y >= piece.ceiling - _ON_BOUND

        def leaves_box(direction: Array) -> Array:
            return (at_floor & (direction < 0)) | (at_ceiling & (direction > 0))

        def hold_more(state: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
            held, _, promised, _ = state
            metric = _inverse_curvature(piece, slope, in_base * bend, ~held)
            update, _ = optimizer.update(gradient, optimizer.init(y), y, metric=metric)
            blocked = leaves_box(update)
            return held | blocked, update, jnp.maximum(promised, jnp.abs(gradient @ update)), blocked.any()

        # Scaling can turn a free coordinate toward its bound; clipping it would spoil the step, so it is held too.
        _, update, promised, _ = jax.lax.while_loop(lambda s: s[3], hold_more, (leaves_box(-gradient), y, 0.0, True))
        optimal = promised <= _TOLERANCE * jnp.maximum(value, 1.0)

        # One trial step stops exactly at the first bound, so that a coordinate cannot creep toward it forever.
        room = jnp.where(update < 0, y - piece.floor, piece.ceiling - y)
        to_bound = jnp.where(room > _ON_BOUND, room / jnp.abs(update), 1.0).min()

        def moved(size: Array) -> Array:
            return optax.projections.projection_box(optax.apply_updates(y, size * update), piece.floor, piece.ceiling)

        def unbent(trial: Array, size: Array) -> Array:
            # Off the boundary, a step should be straight in x. The slack takes up what the boundary bends.
            bent = piece.base(piece.y_j(trial)) - base - slope * (piece.y_j(trial) - piece.y_j(y))
            straight = jnp.where(piece.is_i, y + size * update - bent, trial)
            return optax.projections.projection_box(straight, piece.floor, piece.ceiling)

        sizes = jnp.append(_STEP_SIZES, jnp.minimum(to_bound, 1.0))
        trials = jax.vmap(moved)(sizes)
        if piece.curved:
            trials = jnp.concatenate([trials, jax.vmap(unbent)(trials, sizes)])
        values = jax.vmap(objective)(trials)
        best = values.argmin()
        improved = values[best] < value
        count = jnp.where(improved, count + 1, MOST_STEPS)
        return jnp.where(improved, trials[best], y), jnp.where(improved, values[best], value), optimal, count

    def unfinished(state: tuple[Any, Any, Any, Any]) -> Array:
        return ~state[2] & (state[3] < MOST_STEPS)

    # A contrast that never reaches the margin leaves this piece empty, and infinitely far.
    empty = jnp.isposinf(piece.base(piece.y_j(start)))
    _, value, optimal, _ = jax.lax.while_loop(unfinished, step, (start, jnp.inf, empty, 0))
    return jnp.asarray(value), optimal


def _two_derivatives(function: Callable[[Array], Array], x: Array) -> Any:
    one = jnp.ones_like(x)
    return jax.jvp(lambda x: jax.jvp(function, (x,), (one,)), (x,), (one,))


def _inverse_curvature(piece: Piece, slope: Array, bend: Array, free: Array) -> Float[Array, "arm arm"]:
    """Gauss-Newton on the free coordinates, plus the boundary's own curvature as far as that stays positive."""
    shear = jnp.where(piece.is_j, slope, 0.0)
    row_i = jnp.where(piece.is_i[:, None], piece.precision, 0.0).sum(axis=0)
    corner = jnp.where(piece.is_i, row_i, 0.0).sum()
    curvature = piece.precision + jnp.outer(shear, row_i) + jnp.outer(row_i, shear) + corner * jnp.outer(shear, shear)
    inverse, _ = inverse_on(2 * curvature, free)
    row_j = jnp.where(piece.is_j[:, None], inverse, 0.0).sum(axis=0)
    variance_j = jnp.where(piece.is_j, row_j, 0.0).sum()
    bend = jnp.where(variance_j > 0, jnp.maximum(bend, -0.95 / variance_j), 0.0)
    return inverse - jnp.outer(row_j, row_j) * bend / (1 + bend * variance_j)
