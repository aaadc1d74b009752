"""Influence functions, kept in pieces until they are wanted, and the participants whom they belong to."""

from __future__ import annotations

from typing import Protocol

import jax.numpy as jnp
import numpy as np

from ..base.labels import Label
from ..compute.arrays import Array, Float, Int, is_traced, namespace, pytree
from ..compute.segments import segment_sum
from .flags import MEANING, Flag

FEW_CLUSTERS = 30
_TOTALS_AT_ONCE = 20_000_000


class Influence(Protocol):
    def matrix(self) -> Float[Array, "row estimate"]: ...


@pytree("unlike", "why_unlike")
class Origin:
    """What later steps must know of the data behind an estimate."""

    counts: Float[Array, " row"] | None = None  # None where each row is one participant
    clusters: Int[Array, " row"] | None = None
    arm: Int[Array, " row"] | None = None
    identities: Int[Array, " row"] | None = None
    stopped_early: Array | None = None  # whether a rule stopped some arm before its last look
    unlike: frozenset[frozenset[Label]] = frozenset()  # pairs of arms that not everyone could get alike
    why_unlike: str = MEANING[Flag.DIFFERENT_POPULATIONS]

    def mass(self, rows: int) -> Float[Array, " row"]:
        return np.ones(rows) if self.counts is None else self.counts

    def covariance(self, influence: Float[Array, "row estimate"]) -> Float[Array, "estimate estimate"]:
        mass = self.mass(len(influence))
        if self.clusters is not None:
            return clustered_covariance(influence, None, mass, self.clusters)[0]
        return (influence.T * mass) @ influence / mass.sum() ** 2


@pytree()
class DenseInfluence:
    values: Float[Array, "row estimate"]

    def matrix(self) -> Float[Array, "row estimate"]:
        return self.values


@pytree()
class MappedInfluence:
    """The influence of some rows (`step` holds indices) or of a function (`step` is its Jacobian)."""

    source: Influence
    step: Array

    def matrix(self) -> Float[Array, "row estimate"]:
        before = self.source.matrix()
        xp = namespace(before, self.step)
        if self.step.ndim == 1:
            return xp.asarray(before)[:, self.step]
        return xp.where(xp.isfinite(before), before, 0.0) @ self.step.T


def clustered_covariance(
    influence: Float[Array, "atom estimate"],
    atom_of_row: Int[Array, " row"] | None,
    mass: Float[Array, " row"],
    clusters: Int[Array, " row"],
) -> tuple[Float[Array, "estimate estimate"], Array]:
    """The covariance from influence summed within clusters, and whether the clusters are too few.

    Without `atom_of_row`, each row is an atom.
    """
    size = len(clusters) if is_traced(clusters) else int(np.max(clusters)) + 1
    atom = np.arange(len(mass)) if atom_of_row is None else atom_of_row
    few = (segment_sum(mass, clusters, size) > 0).sum() < FEW_CLUSTERS
    if is_traced(influence, atom, mass, clusters):
        totals = segment_sum(jnp.asarray(influence)[atom] * mass[:, None], clusters, size) / mass.sum()
        return totals.T @ totals, few
    from scipy import sparse

    # Some clusters at a time, so that no array has an entry for every row and estimate.
    members = sparse.csr_array((mass / mass.sum(), (clusters, atom)), (size, len(influence)))
    step = max(1, _TOTALS_AT_ONCE // influence.shape[1])
    parts = (members[first : first + step] @ influence for first in range(0, size, step))
    return sum(totals.T @ totals for totals in parts), few  # type: ignore[return-value]
