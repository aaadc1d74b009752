"""`estimate`: any function of a measure, with its influence function."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import limits
from ..base.arrays import Array, float64, to_host
from ..base.compilation import compiled
from ..base.errors import InputError, listing
from ..base.labels import Label, Rows
from ..base.staging import Staged, require_function, stage
from ..measures import uses
from ..measures.measure import Measure, Schema, raw_columns, with_time_order
from . import checks
from .differentiation import flatten_output, jacobian
from .estimate import Estimate, assemble, explain
from .flags import Flag, Note, flags_where
from .influence import DenseInfluence, clustered_covariance
from .quantity import Quantity

BY_DIFFERENTIATION = "The joint covariance comes from influence functions found by automatic differentiation"
_WHAT = "The estimand"
_UNCHECKED = (
    "The estimand uses a per-row array from outside the measure, so it could not be checked for going "
    "around the weights. Read every column from the measure, as P['y']."
)


class Traced(NamedTuple):
    """An estimand as a program that returns one vector."""

    function: Staged
    terms: tuple[Label, ...] | None
    uses: uses.Uses


@float64
def estimate(estimand: Callable[[Measure], Any], measure: Measure, *, scale: str = "linear") -> Estimate:
    """Evaluate an estimand at a measure, and differentiate it there for its influence function.

    With weights w that sum to one, IF_i = dpsi/dw_i - sum_j w_j dpsi/dw_j, and the covariance is
    sum_i IF_i IF_i' / n^2.

    Args:
        estimand: A JAX function of a `Measure` that returns a scalar, an array or a dict of them.
        measure: The data.
        scale: The default scale of the intervals: "linear", "log" for a ratio, or "logit" for a risk.

    Returns:
        An `Estimate` with one row for each number that the estimand returns, labelled by `term`.

    >>> import pandas as pd
    >>> P = Measure.from_frame(pd.DataFrame({"y": [1.0, 3.0, 5.0, 7.0]}))
    >>> estimate(lambda P: P.mean(P["y"]), P).influence.ravel()
    array([-3., -1.,  1.,  3.])
    """
    if not isinstance(measure, Measure):
        raise InputError(
            f"estimate needs a Measure, not {type(measure).__name__}. Use Measure.from_frame(frame) or trial.measure()."
        )
    quantity, P = Quantity.on_scale(scale), dataclasses.replace(with_time_order(measure), clusters=None)
    traced = trace_estimand(estimand, P)
    value, covariance, slopes = to_host(_differentiate(traced.function, P))
    flags, unchecked = check_flags(estimand, traced, P, slopes)
    influence, notes = slopes.T * P.mass.sum(), missing_value_notes(traced.uses.columns, P.schema) + unchecked
    uses.current().inexact |= traced.uses.inexact
    if measure.clusters is not None:
        covariance, few = clustered_covariance(influence, None, P.mass, measure.clusters)
        flags = flags | flags_where({Flag.FEW_CLUSTERS: few})

    rows = Rows.of_terms(traced.terms)
    result = assemble(value, covariance, rows, flags, quantity, DenseInfluence(influence))
    how = (
        "The estimand is the analyst's own function of the data. "
        f"{BY_DIFFERENTIATION}{', summed within clusters' * (measure.clusters is not None)}."
    )
    return explain(dataclasses.replace(result, methods=(how,)), fresh=lambda: notes)


def check_flags(
    estimand: Callable[[Measure], Any], traced: Traced, P: Measure, slopes: Array
) -> tuple[Array, list[Note]]:
    """What the checks find of an estimand with these slopes, and a note if some could not be run."""
    flags, used = np.zeros(len(slopes), np.int32), traced.uses
    enlarged = _traced_on_more_atoms(estimand, P)
    notes = [Note(_UNCHECKED)] if enlarged is None else []
    if enlarged is not None and enlarged.terms != traced.terms:  # It returns a value per atom.
        flags, enlarged = flags | Flag.IGNORES_WEIGHTS, None
    if checks.run_now(used.raw_values or used.kinks):
        options = {"kinks": used.kinks, "weights": used.weights}
        found = to_host(_check(traced.function, enlarged and enlarged.function, P, slopes, **options))
        flags = flags | (found & ~int(Flag.NOT_SMOOTH) if used.inexact else found)
    return flags, notes


def trace_estimand(estimand: Callable[[Measure], Any], P: Measure) -> Traced:
    require_function(estimand, _WHAT)
    terms: list[Any] = []

    def flat(P: Measure) -> Array:
        value, names = flatten_output(estimand(P), _WHAT)
        limits.check(value.size, limits.ESTIMATES, "estimates")
        limits.check(value.size * P.mass.size, limits.DERIVATIVES, "derivatives (rows times estimates)")
        terms.append(names)
        return value

    with uses.recording() as used:
        function = stage(flat, P, what=_WHAT)
    used.kinks |= function.may_have_kinks(P.which_leaves_vary())
    return Traced(function, terms[0], used)


def missing_value_notes(columns: set[str], schema: Schema) -> list[Note]:
    if not (incomplete := sorted(columns & set(schema.incomplete))):
        return []
    return [
        Note(
            f"The estimand reads columns with missing values ({listing(incomplete)}). A comparison with a missing "
            "value is false, and a mean over one is NaN. Drop or fill those rows if that is not what you mean."
        )
    ]


@compiled
def _differentiate(estimand: Staged, P: Measure) -> tuple[Array, Array, Array]:
    slopes, value = jacobian(lambda mass: (estimand(dataclasses.replace(P, mass=mass)),) * 2, P.mass, guard=True)
    slopes = jnp.where(P.mass > 0, slopes, 0.0)
    return value, (slopes * P.mass) @ slopes.T, slopes


def _traced_on_more_atoms(estimand: Callable[[Measure], Any], P: Measure) -> Traced | None:
    """The estimand for 2n + 1 atoms, which is enough added ones to move a median; None if it is tied to n."""
    larger = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2 * len(x) + 1,), x.dtype), _with_explicit_order(P))
    try:
        return trace_estimand(estimand, larger)
    except (TypeError, ValueError):  # The same function has just traced, so only the number of atoms can have failed.
        return None


@compiled
def _check(estimand: Staged, enlarged: Staged | None, P: Measure, slopes: Array, *, kinks: bool, weights: bool) -> Any:
    def at_masses(masses: Array) -> Array:
        return jax.lax.map(lambda mass: estimand(dataclasses.replace(P, mass=mass)), masses)

    std_error, steps = jnp.sqrt(slopes**2 @ P.mass), checks.nudges(P.mass)
    irregular = _with_explicit_order(dataclasses.replace(P, mass=checks.slightly_irregular(P.mass)))
    tilted = P.mass * jnp.exp(checks.PATH[:, None] * checks.tilts(slopes, P.mass)[: None if kinks else 0, None])
    probed = at_masses(jnp.vstack([irregular.mass, P.mass + steps, P.mass - steps, tilted.reshape(-1, P.mass.size)]))
    unchanged, up, down, path = jnp.split(probed, np.cumsum([1, len(steps), len(steps)]))
    rough = checks.strays(up, down, steps @ slopes.T, std_error)
    rough |= checks.turns_suddenly(path.reshape(*tilted.shape[:2], len(slopes)), std_error)
    conditions = {Flag.NOT_SMOOTH: rough}
    if enlarged is not None:
        fills = jax.tree.map(checks.idle_fills, raw_columns(P))
        padded = jax.lax.map(lambda fill: enlarged(_with_idle_atoms(irregular, fill)), fills)
        conditions[Flag.IGNORES_WEIGHTS] = checks.differs(unchanged[0], padded, std_error)
    if enlarged is not None and weights:
        # An interpolated quantile does move a little, and is warned of as not smooth.
        split = enlarged(_with_split_atoms(irregular))
        conditions[Flag.COUNTS_ATOMS] = checks.differs(unchanged[0], split[None], std_error) & ~rough
    return flags_where(conditions)


def _with_explicit_order(P: Measure) -> Measure:
    if not P.schema.in_time_order:
        return P
    schema = dataclasses.replace(P.schema, in_time_order=False)
    return dataclasses.replace(P, schema=schema, time_order=np.arange(P.mass.size))


def _with_idle_atoms(P: Measure, fill: dict[str, Array]) -> Measure:
    size, added = P.mass.size, P.mass.size + 1
    columns = {name: jnp.append(column, jnp.full(added, fill[name])) for name, column in raw_columns(P).items()}
    order = None if P.time_order is None else jnp.append(P.time_order, size + jnp.arange(added))
    return Measure({**columns}, jnp.append(P.mass, jnp.zeros(added)), P.schema, order)


def _with_split_atoms(P: Measure) -> Measure:
    """Atom i becomes atoms 2i and 2i + 1. One more, of zero mass, makes up the number."""
    columns = {name: jnp.append(jnp.repeat(column, 2), column[-1]) for name, column in raw_columns(P).items()}
    order = None if P.time_order is None else jnp.append(2 * P.time_order[:, None] + np.arange(2), 2 * P.mass.size)
    return Measure({**columns}, jnp.append(checks.halves(P.mass), 0.0), P.schema, order)
