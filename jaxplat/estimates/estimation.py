"""`estimate`: any function of a measure, with its influence function."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..base import limits
from ..base.arrays import Array, float64, pytree, to_host
from ..base.compilation import Keyed, keyed
from ..base.errors import InputError, listing
from ..base.labels import Label, Rows
from ..measures.measure import Measure, Schema, raw_columns, recording_reads, with_time_order
from .differentiation import differs, flatten_output, idle_fills, jacobian, not_smooth, nudges, off_the_edge
from .estimate import Estimate, finished
from .flags import Flag, Note, flags_where
from .influence import DenseInfluence, clustered_covariance

_UNCHECKED = (
    "The estimand uses a per-row array from outside the measure, so it could not be checked for going "
    "around the weights. Read every column from the measure, as P['y']."
)


@pytree("terms", "reads", "checked")
class _Differentiated:
    value: Array
    covariance: Array
    influence: Array
    flags: Array
    terms: tuple[Label, ...] | None
    reads: frozenset[str]
    checked: bool


@float64
def estimate(estimand: Callable[[Measure], Any], measure: Measure, *, scale: str = "linear") -> Estimate:
    """Evaluate an estimand at a measure, and differentiate it there for its influence function.

    With weights w that sum to one, IF_i = dpsi/dw_i - sum_j w_j dpsi/dw_j, and the covariance is
    sum_i IF_i IF_i' / n^2.

    Args:
        estimand: A JAX function of a `Measure` that returns a scalar, an array or a dict of them.
        measure: The data.
        scale: The default scale of the intervals, "linear" or "log".

    >>> import pandas as pd
    >>> P = Measure.from_frame(pd.DataFrame({"y": [1.0, 3.0, 5.0, 7.0]}))
    >>> estimate(lambda P: P.mean(P["y"]), P).influence.ravel()
    array([-3., -1.,  1.,  3.])
    """
    if not isinstance(measure, Measure):
        raise InputError(
            f"estimate needs a Measure, not {type(measure).__name__}. Use Measure.from_frame(frame) or trial.measure()."
        )
    with keyed(estimand, "The estimand") as function:
        result = _differentiate(function, with_time_order(measure))
    value, covariance, influence, flags = to_host((result.value, result.covariance, result.influence, result.flags))
    if measure.clusters is not None:
        covariance, few = clustered_covariance(influence, measure.mass, measure.clusters)
        flags = flags | flags_where({Flag.FEW_CLUSTERS: few})

    notes = missing_value_notes(result.reads, measure.schema)
    if not result.checked:
        notes.append(Note(_UNCHECKED))
    rows = Rows.of_terms(result.terms)
    return finished(value, covariance, rows, flags, new_notes=notes, source=DenseInfluence(influence), scale=scale)


def missing_value_notes(reads: frozenset[str], schema: Schema) -> list[Note]:
    if not (incomplete := sorted(reads & set(schema.incomplete))):
        return []
    return [
        Note(
            f"The estimand reads columns with missing values ({listing(incomplete)}). A comparison with a missing "
            "value is false, and a mean over one is NaN. Drop or fill those rows if that is not what you mean."
        )
    ]


@functools.partial(jax.jit, static_argnums=0)
def _differentiate(estimand: Keyed, P: Measure) -> _Differentiated:
    names: list[tuple[Label, ...] | None] = []

    def at(Q: Measure) -> Array:
        value, terms = flatten_output(estimand.function(Q), "The estimand")
        limits.check(value.size, limits.ESTIMATES, "estimates")
        limits.check(value.size * P.mass.size, limits.DERIVATIVES, "derivatives (rows times estimates)")
        names.append(terms)
        return value

    def at_mass(mass: Array) -> Array:
        return at(dataclasses.replace(P, mass=mass))

    with recording_reads() as reads:
        slopes, value = jacobian(lambda mass: (at_mass(mass),) * 2, P.mass, guard=True)
    slopes = jnp.where(P.mass > 0, slopes, 0.0)
    covariance = (slopes * P.mass) @ slopes.T
    std_error = jnp.sqrt(jnp.diag(covariance))

    steps = nudges(P.mass)
    irregular = dataclasses.replace(P, mass=off_the_edge(P.mass))
    probed = jax.lax.map(at_mass, jnp.vstack([irregular.mass, P.mass + steps, P.mass - steps]))
    up, down = jnp.split(probed[1:], 2)
    conditions = {Flag.NOT_SMOOTH: not_smooth(up, down, steps @ slopes.T, std_error)}
    try:
        fills = jax.tree.map(idle_fills, raw_columns(P))
        padded = jax.lax.map(lambda fill: at(_with_idle_atoms(irregular, fill)), fills)
        conditions[Flag.IGNORES_WEIGHTS] = differs(probed[0], padded, std_error)
    except (TypeError, ValueError):
        # The same function has just traced, so only the change in the number of atoms can have failed.
        if names[-1] != names[0]:  # it returns a value per atom
            conditions[Flag.IGNORES_WEIGHTS] = jnp.ones(value.shape, bool)
    influence = slopes.T * P.mass.sum()
    checked = Flag.IGNORES_WEIGHTS in conditions
    return _Differentiated(value, covariance, influence, flags_where(conditions), names[0], frozenset(reads), checked)


def _with_idle_atoms(P: Measure, fill: dict[str, Array]) -> Measure:
    """`P` with more atoms of zero weight than it has atoms, so that even a median of them moves."""
    size, added = P.mass.size, P.mass.size + 1
    columns = {name: jnp.append(column, jnp.full(added, fill[name])) for name, column in raw_columns(P).items()}
    order = None if P.time_order is None else jnp.append(P.time_order, size + jnp.arange(added))
    return Measure(columns, jnp.append(P.mass, jnp.zeros(added)), P.schema, order)
