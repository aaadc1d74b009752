"""Adjustment for baseline columns, for any estimand.

Randomization makes the columns' imbalance between the arms zero on average. So an estimate's chance association with
that imbalance can be taken out, by regressing its influence on the terms that the imbalance is a mean of. No model is
assumed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import backend, limits
from ..base.arrays import Array, is_traced, namespace, pytree, to_host
from ..base.compilation import compiled
from ..base.segments import segment_sum
from ..estimates.flags import Flag, flags_where
from ..estimates.quantity import Quantity
from ..measures.ordering import safe_ratio
from ..trials.baseline import regressors
from .compress import with_room
from .question import Differentiated, Question

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

FEWEST_PER_COLUMN = 5


class _People(NamedTuple):
    atom: Int[Array, " row"]
    arm: Int[Array, " row"]
    cell: Int[Array, " row"]
    mass: Float[Array, " row"]
    probability: Float[Array, " row"] | None
    x: Float[Array, "column row"]


@pytree()
class AdjustedInfluence:
    slopes: Float[Array, "estimate padded_row"]
    factor: Float[Array, " estimate"]
    atom_of_row: Int[Array, " row"]

    def of_atoms(self) -> Float[Array, "row estimate"]:
        return to_host(self.slopes).T[: len(self.atom_of_row)] * self.factor

    matrix = of_atoms


def adjusted_for_baseline(
    question: Question, found: Differentiated, quantity: Quantity
) -> tuple[Differentiated, Array]:
    """The adjusted results, and the share of each variance that is gone."""
    trial, places, census = question.trial, found.places, found.census
    x, rows = regressors(trial.baseline, trial.protocol.schema, question.baseline), len(trial.time)
    if not len(x):
        return found, 0 * found.value
    limits.check(
        rows * max(len(places.rows), 2 * len(x)), limits.DERIVATIVES, "influence values", "Ask for fewer times."
    )
    participants = trial.mass.sum()
    influence = found.source.of_atoms().T
    people = _People(found.source.atom_of_row, trial.arm, trial.cell, trial.mass, trial.probability, x)
    if not is_traced(people, influence):  # Trials of about the same size then share compiled code.
        people, influence = jax.tree.map(_padded, (people, influence))
        people.mass[rows:] = 0
    members = np.lexsort((places.arm, places.level)).reshape(len(set(zip(places.level, places.arm, strict=True))), -1)
    arm, level = places.arm[members[:, 0]], places.level[members[:, 0]]
    inside = census.open_cells[arm] & (question.grouping.level_of_cell == level[:, None])
    # Centring within blocks suits a standardized estimate. An estimand that pools them leaves their differences to us.
    apart = (
        question.grouping.block_of_cell
        if found.uses.standardizes or found.uses.stratifies
        else question.grouping.level_of_cell
    )
    group = np.unique(trial.protocol.pool_of_cell * question.grouping.blocks + apart, return_inverse=True)[1].astype(
        np.int32
    )
    options = {"weighting": trial.protocol.weighting, "groups": int(group.max()) + 1, "arms": len(trial.arms) + 1}
    shift, covariance, slopes = _regressed(influence, people, group, arm + 1, inside, members, **options)
    shift, covariance = (to_host(shift) / participants, to_host(covariance) / participants**2)

    xp = namespace(found.value, shift)
    centre, unit = quantity.to_scale(found.value, quantity.scale)
    movable = xp.isfinite(centre)
    value = xp.where(movable, quantity.from_scale(centre - shift / unit, quantity.scale), found.value)
    factor = xp.where(movable, quantity.to_scale(value, quantity.scale)[1] / unit, 1.0)
    removed = 1 - xp.diagonal(covariance) / xp.diagonal(found.covariance)
    counted = census.participants.sum(axis=1)[places.level, places.arm]
    if trial.protocol.outcome.has_events:
        events = census.events.sum(axis=1)[places.level, places.arm, places.time]
        counted = events if trial.protocol.outcome.has_times else xp.minimum(events, counted - events)
    adjusted = found._replace(
        value=value,
        covariance=covariance * xp.outer(factor, factor),
        flags=found.flags | flags_where({Flag.MANY_COVARIATES: counted < FEWEST_PER_COLUMN * len(x)}),
        source=AdjustedInfluence(slopes, factor, np.arange(rows)),
    )
    return adjusted, removed


def _padded(array: Array) -> np.ndarray:
    size = array.shape[-1]
    return np.pad(array, [*[(0, 0)] * (array.ndim - 1), (0, int(with_room(np.array(size))) - size)], mode="edge")


@compiled
def _regressed(
    influence: Float[Array, "estimate atom"],
    people: _People,
    group_of_cell: Int[Array, " cell"],
    arm: Int[Array, " comparison"],
    inside: Bool[Array, "comparison cell"],
    members: Int[Array, "comparison estimate"],
    *,
    weighting: str | None,
    groups: int,
    arms: int,
) -> tuple[Array, Array, Array]:
    """For each estimate: its fitted part, summed; the sums of products of the new influence; and that influence."""
    mass, group = people.mass, backend.take(group_of_cell, people.cell)
    x = people.x - (people.x @ mass / mass.sum())[:, None]
    spread = jnp.sqrt(x**2 @ mass / mass.sum())
    x = x / jnp.where(spread > 0, spread, 1.0)[:, None]
    sizes = segment_sum(mass, group * arms + people.arm, groups * arms).reshape(groups, arms)
    total = jnp.where(sizes.sum(axis=1) > 0, sizes.sum(axis=1), 1.0)
    if weighting != "known":
        x = x - jax.vmap(lambda row: backend.take(segment_sum(row * mass, group, groups) / total, group))(x)

    def of_comparison(case: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        arm, is_inside, rows = case
        sides, counted = jnp.stack([arm, 0]), backend.take(is_inside, people.cell)
        on_side, share = (
            people.arm == sides[:, None],
            jax.vmap(backend.take, (0, None))((sizes / total[:, None]).T[sides], group),
        )
        centred = x
        if weighting == "known":
            centred, share = x - (x @ (mass * counted) / (mass * counted).sum())[:, None], people.probability  # type: ignore[assignment]
        excess = on_side - share if weighting is None else safe_ratio(1.0, share, on_side & (share > 0)) - 1  # type: ignore[arg-type]
        terms = (jnp.where(counted, excess, 0.0)[:, None] * centred).reshape(-1, len(mass))
        own, weighted = jax.vmap(backend.take, (0, None))(influence[rows], people.atom), terms * mass
        # Constant and collinear columns have no variance left, and so get no coefficient.
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(weighted @ terms.T))
        usable = values > 1e-10 * mass.sum()
        whitened = (vectors * safe_ratio(1.0, jnp.sqrt(jnp.abs(values)), usable)).T @ terms  # type: ignore[arg-type]
        coefficients = backend.current().products(own * mass, whitened)
        leverage = jnp.minimum((whitened**2).sum(axis=0), 0.99)
        return coefficients @ (whitened @ mass), jnp.where(
            mass > 0, (own - coefficients @ whitened) / (1 - leverage), 0.0
        )

    cases = (arm, inside, members)
    small = len(arm) * x.size <= backend.current().slots_at_once
    shift, residual = jax.vmap(of_comparison)(cases) if small else jax.lax.map(of_comparison, cases)
    back = jnp.argsort(members.ravel())
    residual = residual.reshape(members.size, -1)[back]
    return shift.ravel()[back], backend.current().products(residual * mass, residual), residual
