"""Influence functions kept in pieces, and put together only on demand."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..base.arrays import Array, is_traced, namespace, pytree, segment_sum

if TYPE_CHECKING:
    from jaxtyping import Float, Int

FEW_CLUSTERS = 30


class Influence(Protocol):
    def matrix(self) -> Float[Array, "row estimate"]: ...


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
        if self.step.ndim == 1:
            return namespace(before, self.step).asarray(before)[:, self.step]
        xp = namespace(before, self.step)
        return xp.where(xp.isfinite(before), before, 0.0) @ self.step.T


def clustered_covariance(
    influence: Float[Array, "row estimate"], mass: Float[Array, " row"], clusters: Int[Array, " row"]
) -> tuple[Float[Array, "estimate estimate"], Array]:
    """The covariance from influence summed within clusters, and whether the clusters are too few."""
    size = len(clusters) if is_traced(clusters) else int(np.max(clusters)) + 1
    totals = segment_sum(influence * mass[:, None], clusters, size) / mass.sum()
    return totals.T @ totals, (segment_sum(mass, clusters, size) > 0).sum() < FEW_CLUSTERS
