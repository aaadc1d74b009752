"""Adjustment for baseline columns, for any estimand.

Randomization makes the columns' imbalance between the arms zero on average. So an estimate's chance association with
that imbalance can be taken out, by regressing its influence on the terms that the imbalance is a mean of. No model is
assumed.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base import backend, limits
from ..base.arrays import Array, each, is_traced, namespace, pytree
from ..base.segments import segment_sum
from ..estimates.flags import Flag, flags_where
from ..estimates.quantity import Quantity
from ..trials.baseline import regressors
from .question import Differentiated, Question

if TYPE_CHECKING:
    from jaxtyping import Float, Int

FEWEST_PER_COLUMN = 5


_ROWS_AT_ONCE = 1024  # Their arrays then stay in the cache. Fresh memory costs more here than the arithmetic.


@pytree()
class AdjustedInfluence:
    """The residual of the regression, over one minus the leverage. It is worked out only when it is wanted.

    A term of the regression is a side's `excess` times a column. A `comparison` is an arm within a level.
    """

    unadjusted: Float[Array, "term comparison atom"]
    excess: Float[Array, "side comparison atom"]
    coefficients: Float[Array, "side term comparison column"]
    leverage: Float[Array, "3 comparison product"]  # for the sides' pairs: both the arm, one of each, both the control
    x: Float[Array, "column row"]
    atom: Int[Array, " row"]
    order: Int[Array, " estimate"]  # of each estimate, flat by term and comparison
    factor: Float[Array, " estimate"]

    def of_rows(self, rows: slice) -> Float[Array, "flat row"]:
        x, atom = self.x[:, rows], self.atom[rows]
        xp = namespace(x, atom, self.coefficients, self.unadjusted)
        arm, control = xp.take(self.excess, atom, axis=-1)
        products, residual = _products(x), xp.take(self.unadjusted, atom, axis=-1)
        kept = xp.ones(arm.shape)
        for leverage, weight in zip(self.leverage, (arm * arm, arm * control, control * control), strict=True):
            weight *= leverage @ products
            kept -= weight
        for coefficients, excess in zip(self.coefficients, (arm, control), strict=True):
            fitted = (coefficients.reshape(-1, len(x)) @ x).reshape(residual.shape)
            fitted *= excess
            residual -= fitted
        residual /= xp.maximum(kept, 0.01)
        return residual.reshape(-1, len(atom))

    def covariance(self, mass: Array) -> Float[Array, "estimate estimate"]:
        step = len(mass) if is_traced(self, mass) else _ROWS_AT_ONCE
        parts = ((self.of_rows(rows), mass[rows]) for rows in (slice(i, i + step) for i in range(0, len(mass), step)))
        total: Any = sum((part * weights) @ part.T for part, weights in parts)
        return total[self.order][:, self.order] * self.factor * self.factor[:, None] / mass.sum() ** 2

    @property
    def atom_of_row(self) -> np.ndarray:
        return np.arange(len(self.atom))

    def of_atoms(self) -> Float[Array, "row estimate"]:
        return self.of_rows(slice(None))[self.order].T * self.factor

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
    source, shift = _regressed(question, found, x)
    xp = namespace(found.value, shift)
    centre, unit = quantity.to_scale(found.value, quantity.scale)
    movable = xp.isfinite(centre)
    value = xp.where(movable, quantity.from_scale(centre - shift / unit, quantity.scale), found.value)
    factor = xp.where(movable, quantity.to_scale(value, quantity.scale)[1] / unit, 1.0)
    covariance = source.covariance(trial.mass)
    removed = 1 - xp.diagonal(covariance) / xp.diagonal(found.covariance)
    counted = census.participants.sum(axis=1)[places.level, places.arm]
    if trial.protocol.outcome.has_events:
        events = census.events.sum(axis=1)[places.level, places.arm, places.time]
        counted = events if trial.protocol.outcome.has_times else xp.minimum(events, counted - events)
    adjusted = found._replace(
        value=value,
        covariance=covariance * xp.outer(factor, factor),
        flags=found.flags | flags_where({Flag.MANY_COVARIATES: counted < FEWEST_PER_COLUMN * len(x)}),
        source=dataclasses.replace(source, factor=factor),
    )
    return adjusted, removed


def _regressed(question: Question, found: Differentiated, x: Array) -> tuple[AdjustedInfluence, Array]:
    """The new influence, and how much of each estimate the imbalance accounts for.

    The rows of an atom share their influence and their excess, so the regression needs only sums by atom.
    """
    trial, places, atoms, grouping = question.trial, found.places, found.census.atoms, question.grouping
    influence, atom, mass = found.source.of_atoms(), found.source.atom_of_row.astype(np.intp), trial.mass
    xp, count = namespace(influence, x, atom, mass, found.census.open_cells), len(atoms.mass)
    members = np.lexsort((places.arm, places.level)).reshape(len(set(zip(places.level, places.arm, strict=True))), -1)
    arm, level = places.arm[members[:, 0]], places.level[members[:, 0]]
    inside = xp.take(found.census.open_cells[arm] & (grouping.level_of_cell == level[:, None]), atoms.cell, axis=1)

    def by_atom(rows: Iterable[Array]) -> Float[Array, "each atom"]:
        return xp.stack([segment_sum(row if trial.counts is None else row * mass, atom, count) for row in rows])

    x = x - (x @ mass / mass.sum())[:, None]
    spread, weighting = xp.sqrt(xp.stack([row**2 @ mass for row in x]) / mass.sum()), trial.protocol.weighting
    x /= xp.where(spread > 0, spread, 1.0)[:, None]
    on_side = xp.stack(xp.broadcast_arrays(atoms.arm == arm[:, None] + 1, atoms.arm == 0))
    centring = xp.broadcast_to(np.eye(len(x)), (len(arm), len(x), len(x)))
    if weighting == "known":
        assert trial.probability is not None
        chance = by_atom(trial.probability[None])[0] / xp.where(atoms.mass > 0, atoms.mass, 1.0)
        # Each comparison centres the columns at its own mean, which a column of ones lets it do afterwards.
        means = inside @ by_atom(x).T / xp.maximum(inside @ atoms.mass, 1e-300)[:, None]
        x, centring = xp.vstack([x, xp.ones(len(mass))]), xp.concatenate([centring, -means[..., None]], axis=2)
    else:
        # Centring within blocks suits a standardized estimate. One that pools them leaves their differences to us.
        apart = grouping.block_of_cell if found.uses.standardizes or found.uses.stratifies else grouping.level_of_cell
        keys, group_of_cell = np.unique(trial.protocol.pool_of_cell * grouping.blocks + apart, return_inverse=True)
        group, arms = backend.take(group_of_cell.astype(np.int32), atoms.cell), len(trial.arms) + 1
        sizes = segment_sum(atoms.mass, group * arms + atoms.arm, len(keys) * arms).reshape(-1, arms).T
        total = xp.where(sizes.sum(axis=0) > 0, sizes.sum(axis=0), 1.0)
        chance = xp.take((sizes / total)[np.stack([arm + 1, 0 * arm])], group, axis=-1)
        means = each(lambda sums: segment_sum(sums, group, len(keys)), by_atom(x)) / total
        x -= xp.take(xp.take(means, group, axis=1), atom, axis=1)
    excess = inside * (on_side - chance if weighting is None else on_side / xp.where(chance > 0, chance, 1.0) - 1)

    size, unadjusted = len(x), xp.nan_to_num(influence.T[members.T])
    one, other = np.triu_indices(size)
    place = np.zeros((size, size), int)
    place[one, other] = place[other, one] = np.arange(len(one))
    sums, pairs = by_atom(x).T, xp.stack([excess[0] ** 2, excess[0] * excess[1], excess[1] ** 2])
    squares = (pairs @ by_atom(x[i] * x[j] for i, j in zip(one, other, strict=True)).T)[..., place]
    gram = xp.block([[squares[0], squares[1]], [squares[1], squares[2]]])
    both = xp.block([[centring, 0 * centring], [0 * centring, centring]])
    # Constant and collinear columns have no variance left, and so get no coefficient.
    values, vectors = xp.linalg.eigh(xp.nan_to_num(both @ gram @ both.swapaxes(1, 2)))
    vectors, usable = both.swapaxes(1, 2) @ vectors, values > 1e-10 * mass.sum()
    inverse = (vectors * (usable / xp.where(usable, values, 1.0))[:, None]) @ vectors.swapaxes(1, 2)
    inverse = inverse.reshape(len(arm), 2, size, 2, size)
    coefficients = xp.einsum("cspuq,utcq->stcp", inverse, (excess[:, None] * unadjusted) @ sums)
    forms = xp.stack([inverse[:, 0, :, 0], 2 * inverse[:, 0, :, 1], inverse[:, 1, :, 1]])
    leverage = forms[..., one, other] + (one != other) * forms[..., other, one]
    order = np.argsort(members.T.ravel())
    shift = (coefficients * (excess @ sums)[:, None]).sum(axis=(0, 3)).ravel()[order] / mass.sum()
    return AdjustedInfluence(unadjusted, excess, coefficients, leverage, x, atom, order, xp.ones(len(order))), shift


def _products(x: Float[Array, "column row"]) -> Float[Array, "product row"]:
    """Of each pair of columns, in the order of `triu_indices`."""
    return namespace(x).concatenate([row * x[i:] for i, row in enumerate(x)])
