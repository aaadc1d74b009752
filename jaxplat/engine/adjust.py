"""Step 4, adjust for baseline columns. It serves any estimand.

Randomization makes the columns' imbalance between the arms zero on average. So an estimate's chance association with
that imbalance can be taken out, by regressing its influence on the terms that the imbalance is a mean of. No model is
assumed.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..compute import backend
from ..compute.arrays import Array, Bool, Float, Int, each, is_traced, namespace, pytree
from ..compute.segments import segment_sum
from ..measures.measure import Measure
from ..results.flags import Flag, flags_where
from ..results.quantity import Quantity
from ..trials.trial import Trial
from .differentiate import Derivatives, Moments

_FEWEST_PER_COLUMN = 5
_ROWS_AT_ONCE = 512  # Their arrays then stay in the cache. Fresh memory costs more here than the arithmetic.
_PRODUCTS_AT_ONCE = 64  # of two columns. All at once, they would take memory as the square of the columns.
_MOST_TERMS = 2000


class Randomization(NamedTuple):
    """The comparisons whose imbalance is taken out. In `compare`, each is an arm within a level of `by`."""

    members: Int[np.ndarray, "comparison term"]  # the result's rows
    sides: Int[np.ndarray, "side comparison"]  # the codes of the arms that it compares
    inside: Bool[Array, "comparison atom"]
    apart: Int[np.ndarray, " cell"]  # groups of cells that the estimand never pools
    arm: Int[Array, " atom"]
    cell: Int[Array, " atom"]
    mass: Float[Array, " atom"]
    information: Float[Array, " estimate"]  # events, or participants for an outcome without them


def adjust(derivatives: Derivatives) -> Derivatives:
    route, census, rows, *_ = derivatives.packed
    trial, _, grouping, _, _, baseline = route.request.scope
    if not baseline:
        return derivatives
    atoms, comparisons = census.atoms, len(set(zip(rows.level, rows.arm, strict=True)))
    members = np.lexsort((rows.arm, rows.level)).reshape(comparisons, -1)
    arm, level = rows.arm[members[:, 0]], rows.level[members[:, 0]]
    cells = census.open_cells[arm] & (grouping.level_of_cell == level[:, None])
    people = census.participants.sum(axis=1)[rows.level, rows.arm]
    events = census.events.sum(axis=1)[rows.level, rows.arm, rows.time] if trial.protocol.outcome.has_events else 0
    randomization = Randomization(
        members=members,
        sides=np.stack([arm + 1, 0 * arm]),
        inside=namespace(cells, atoms.cell).take(cells, atoms.cell, axis=1),
        # Centring within blocks suits a standardized estimate. One that pools them leaves their differences to us.
        apart=grouping.block_of_cell if route.uses.standardizes or route.uses.stratifies else grouping.level_of_cell,
        arm=atoms.arm,
        cell=atoms.cell,
        mass=atoms.mass,
        information=information_in(trial, people, events),
    )
    return derivatives._replace(
        moments=adjusted(derivatives.moments, trial, baseline, randomization, route.request.quantity)
    )


def information_in(trial: Trial, participants: Any, events: Any) -> Array:
    if not trial.protocol.outcome.has_events:
        return participants
    return events if trial.protocol.outcome.has_times else namespace(events).minimum(events, participants - events)


def adjusted(
    moments: Moments, trial: Trial, baseline: Sequence[str], randomization: Randomization, quantity: Quantity
) -> Moments:
    x = Measure(trial.baseline, trial.time, trial.protocol.schema).regressors(baseline).T
    if not len(x):
        return moments._replace(unadjusted=moments)
    sides, advice = len(randomization.sides), "Ask for fewer times, or adjust for fewer columns."
    limits.check(sides * len(x), _MOST_TERMS, "arms times baseline columns", advice)
    widest = max(len(moments.value), sides * len(x), sides**2)
    limits.check(len(trial.time) * widest, limits.DERIVATIVES, "influence values", advice)
    influence, shift = _regressed(trial, x, moments.influence, randomization)
    xp, information = namespace(moments.value, shift), randomization.information
    centre, unit = quantity.to_scale(moments.value, quantity.scale)
    movable = xp.isfinite(centre)
    value = xp.where(movable, quantity.from_scale(centre - shift / unit, quantity.scale), moments.value)
    factor = xp.where(movable, quantity.to_scale(value, quantity.scale)[1] / unit, 1.0)
    influence = dataclasses.replace(influence, factor=factor)
    if trial.clusters is not None:
        information = xp.minimum(information, trial.clusters.max() + 1)
    flags = moments.flags | flags_where({Flag.MANY_COVARIATES: information < _FEWEST_PER_COLUMN * (sides - 1) * len(x)})
    return Moments(value, influence.covariance(trial.mass), flags, influence, moments)


@pytree()
class AdjustedInfluence:
    """The residual of the regression, over one minus the leverage. It is worked out only when it is wanted.

    A term of the regression is a side's `excess` times a column.
    """

    unadjusted: Float[Array, "term comparison atom"]
    excess: Float[Array, "side comparison atom"]
    coefficients: Float[Array, "side term comparison column"]
    leverage: Float[Array, "pair comparison product"]  # for each pair of sides, a quadratic form in the columns
    of_clusters: Float[Array, "comparison row"] | None  # the leverage of each row's cluster, in place of its own
    x: Float[Array, "column row"]
    atom: Int[Array, " row"]
    order: Int[Array, " estimate"]  # of each estimate, flat by term and comparison
    factor: Float[Array, " estimate"]

    def of_rows(self, rows: slice) -> Float[Array, "flat row"]:
        x, atom = self.x[:, rows], self.atom[rows]
        xp = namespace(self)
        excess, residual = (xp.take(xp.asarray(each), atom, axis=-1) for each in (self.excess, self.unadjusted))
        kept = xp.ones(excess.shape[1:]) if self.of_clusters is None else 1 - self.of_clusters[:, rows]
        for some, products in _products(x) if self.of_clusters is None else ():
            for leverage, one, other in zip(self.leverage, *np.triu_indices(len(excess)), strict=True):
                weight = excess[one] * excess[other]
                weight *= leverage[:, some] @ products
                kept -= weight
        for coefficients, of_side in zip(self.coefficients, excess, strict=True):
            fitted = (coefficients.reshape(-1, len(x)) @ x).reshape(residual.shape)
            fitted *= of_side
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


def _regressed(trial: Trial, x: Array, source: Any, randomization: Randomization) -> tuple[AdjustedInfluence, Array]:
    """The new influence, and how much of each estimate the imbalance accounts for.

    The rows of an atom share their influence and their excess, so the regression needs only sums by atom.
    """
    members, inside, mass = randomization.members, randomization.inside, trial.mass
    influence, atom = source.of_atoms(), source.atom_of_row.astype(np.intp)
    xp = namespace(influence, x, atom, mass, inside)

    def by_atom(rows: Iterable[Array]) -> Float[Array, "each atom"]:
        return xp.stack(
            [segment_sum(row if trial.counts is None else row * mass, atom, len(influence)) for row in rows]
        )

    x = x - (x @ mass / mass.sum())[:, None]
    spread = xp.sqrt(xp.stack([row**2 @ mass for row in x]) / mass.sum())
    x /= xp.where(spread > 0, spread, 1.0)[:, None]
    x, centring, excess = _centred(trial, x, atom, by_atom, randomization)
    sides, size, unadjusted = len(excess), len(x), xp.nan_to_num(influence.T[members.T])
    (side, other_side), (column, other_column) = np.triu_indices(sides), np.triu_indices(size)

    sums, pairs = by_atom(x).T, excess[side] * excess[other_side]
    squares = xp.concatenate([pairs @ by_atom(products).T for _, products in _products(x)], axis=-1)
    gram = squares[_place_of_pair(sides)][..., _place_of_pair(size)].transpose(2, 0, 3, 1, 4)
    gram = gram.reshape(len(members), sides * size, -1)
    centring = xp.einsum("st,cpq->csptq", np.eye(sides), centring).reshape(len(members), -1, sides * size)
    # Constant and collinear columns have no variance left, and so get no coefficient.
    values, vectors = xp.linalg.eigh(xp.nan_to_num(centring @ gram @ centring.swapaxes(1, 2)))
    vectors, usable = centring.swapaxes(1, 2) @ vectors, values > 1e-10 * mass.sum()
    inverse = (vectors * (usable / xp.where(usable, values, 1.0))[:, None]) @ vectors.swapaxes(1, 2)
    of_clusters = None if trial.clusters is None else _leverage_of_clusters(trial, x, atom, excess, inside, inverse)
    inverse = inverse.reshape(len(members), sides, size, sides, size)
    coefficients = xp.einsum("cspuq,utcq->stcp", inverse, (excess[:, None] * unadjusted) @ sums)
    forms = inverse[:, side, :, other_side] * (1 + (side != other_side))[:, None, None, None]
    leverage = forms[..., column, other_column] + (column != other_column) * forms[..., other_column, column]
    order = np.argsort(members.T.ravel())
    shift = (coefficients * (excess @ sums)[:, None]).sum(axis=(0, 3)).ravel()[order] / mass.sum()
    return AdjustedInfluence(unadjusted, excess, coefficients, leverage, of_clusters, x, atom, order, shift), shift


def _centred(
    trial: Trial, x: Array, atom: Array, by_atom: Any, randomization: Randomization
) -> tuple[Array, Array, Array]:
    """The columns; a matrix for each comparison that finishes centring them; and each side's excess over its chance."""
    _, sides, inside, apart, arm, cell, mass, _ = randomization
    xp, weighting = namespace(x, atom, inside, mass), trial.protocol.weighting
    on_side, centring = arm == sides[..., None], xp.broadcast_to(np.eye(len(x)), (len(inside), len(x), len(x)))
    if weighting == "known":
        chance = by_atom([trial.probability])[0] / xp.where(mass > 0, mass, 1.0)
        # Each comparison centres the columns at its own mean, which a column of ones lets it do afterwards.
        means = inside @ by_atom(x).T / xp.maximum(inside @ mass, 1e-300)[:, None]
        x, centring = xp.vstack([x, xp.ones(len(atom))]), xp.concatenate([centring, -means[..., None]], axis=2)
    else:
        keys, group_of_cell = np.unique(trial.protocol.pool_of_cell * (apart.max() + 1) + apart, return_inverse=True)
        group, arms = backend.take(group_of_cell.astype(np.int32), cell), len(trial.arms) + 1
        sizes = segment_sum(mass, group * arms + arm, len(keys) * arms).reshape(-1, arms).T
        total = xp.where(sizes.sum(axis=0) > 0, sizes.sum(axis=0), 1.0)
        chance = xp.take((sizes / total)[sides], group, axis=-1)
        means = each(lambda sums: segment_sum(sums, group, len(keys)), by_atom(x)) / total
        x -= xp.take(xp.take(means, group, axis=1), atom, axis=1)
    return (
        x,
        centring,
        inside * (on_side - chance if weighting is None else on_side / xp.where(chance > 0, chance, 1.0) - 1),
    )


def _leverage_of_clusters(trial: Trial, x: Array, atom: Array, excess: Array, inside: Array, inverse: Array) -> Array:
    """That of each cluster's mean. With columns that a cluster shares, it is that of an analysis of the means."""
    clusters: Any = trial.clusters
    xp, count = namespace(x, excess, inverse, clusters), len(clusters) if is_traced(clusters) else clusters.max() + 1

    def in_comparison(excess: Array, inside: Array, inverse: Array) -> Array:
        weights = xp.take(excess, atom, axis=1) * trial.mass
        totals = xp.stack([segment_sum(weight * column, clusters, count) for weight in weights for column in x])
        size = segment_sum(xp.take(inside, atom) * trial.mass, clusters, count)
        return xp.take((totals * (inverse @ totals)).sum(axis=0) / xp.where(size > 0, size, 1.0), clusters)

    return each(in_comparison, excess.swapaxes(0, 1), inside, inverse)


def _products(x: Float[Array, "column row"]) -> Iterator[tuple[slice, Float[Array, "product row"]]]:
    """Of each pair of columns, in the order of `triu_indices`, some at a time."""
    step, done = max(1, _PRODUCTS_AT_ONCE // len(x)), 0
    for first in range(0, len(x), step):
        products = namespace(x).concatenate([x[i] * x[i:] for i in range(first, min(first + step, len(x)))])
        yield slice(done, done := done + len(products)), products


def _place_of_pair(size: int) -> np.ndarray:
    """For any two of so many, in either order, their place in `triu_indices`."""
    place, (one, other) = np.zeros((size, size), int), np.triu_indices(size)
    place[one, other] = place[other, one] = np.arange(len(one))
    return place
