"""The bootstrap, as a second opinion on any standard error."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import limits
from ..base.arrays import Array, float64, is_traced, namespace, to_host
from ..base.errors import InputError, muted, whole
from ..estimates.differentiation import flatten_output
from ..estimates.estimate import Estimate, finished
from ..estimates.estimation import estimate
from ..estimates.flags import Flag, Note
from ..measures.measure import Measure, with_time_order
from ..trials.trial import Trial

_WEIGHTS_AT_ONCE = 500_000
_ABOUT_DERIVATIVES = Flag.UNDEFINED | Flag.ZERO_STD_ERROR | Flag.NOT_SMOOTH


@float64
def bootstrap(function: Callable[[Any], Any], data: Measure | Trial, replicates: int = 1000, seed: int = 0) -> Estimate:
    """The same estimate, with its covariance from reweighting the data rather than from a derivative.

    Each participant, or each cluster, gets a Poisson(1) weight. This works for a median too.

    Args:
        function: An estimand, if `data` is a measure; if it is a trial, an analysis that returns an Estimate.
        data: A `Measure` or a `Trial`.
        replicates: How many reweightings to take.
        seed: Fixes them.
    """
    replicates, seed = whole("replicates", replicates, 2, limits.REPLICATES), whole("seed", seed, 0, 2**63 - 1)
    if isinstance(data, Trial):
        original = function(data)
        if not isinstance(original, Estimate):
            raise InputError("To bootstrap a trial, give a function of the trial that returns one Estimate.")
        old_notes = () if is_traced(original) else original.all_remarks()

        def value_at(mass: Array) -> Array:
            return function(dataclasses.replace(data, counts=mass, clusters=None)).value

    else:
        with muted():  # Its warnings would concern the derivative, which is not used.
            original, old_notes = estimate(function, data), ()
        measure = jax.tree.map(jnp.asarray, with_time_order(data))  # A NumPy column cannot take a traced index.

        def value_at(mass: Array) -> Array:
            return flatten_output(function(dataclasses.replace(measure, mass=mass)), "The estimand")[0]

    limits.check(replicates * len(original.rows), limits.DERIVATIVES, "bootstrap values (replicates times estimates)")

    def replicate(number: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(seed), number)
        if data.clusters is None:
            return value_at(jax.random.poisson(key, data.mass).astype(float))
        return value_at(data.mass * jax.random.poisson(key, 1.0, data.mass.shape)[data.clusters])

    batch = int(np.clip(_WEIGHTS_AT_ONCE // data.mass.size, 1, min(replicates, 100)))
    numbers = np.arange(-(-replicates // batch) * batch).reshape(-1, batch)
    draws = to_host(jax.lax.map(jax.vmap(replicate), jnp.asarray(numbers))).reshape(numbers.size, -1)[:replicates]

    # An estimate that is undefined in the data itself must not void every draw of the others.
    xp = namespace(draws, original.value)
    defined = ~xp.isnan(original.value)
    complete = (xp.isfinite(draws) | ~defined).all(axis=1, keepdims=True)
    used = complete & defined
    deviations = xp.where(used, draws - xp.where(used, draws, 0.0).sum(axis=0) / complete.sum(), 0.0)
    covariance = xp.where(complete.sum() > 1, deviations.T @ deviations / (complete.sum() - 1), xp.nan)
    notes = []
    if xp is np and not complete.all():
        failed = replicates - int(complete.sum())
        notes = [
            Note(
                f"{failed:,} of {replicates:,} bootstrap replicates were undefined, and are left out of the covariance."
            )
        ]
    fields: dict[str, Any] = {"name": original.name, "scale": original.scale, "null": original.null}
    flags = original.flags & ~int(_ABOUT_DERIVATIVES)
    return finished(original.value, covariance, original.rows, flags, old_notes=old_notes, new_notes=notes, **fields)
