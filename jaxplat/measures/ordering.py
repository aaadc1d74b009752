"""A measure's follow-up in time order, from which a risk set is one running sum."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import backend
from ..base.arrays import Array, float64
from ..base.compilation import compiled
from ..base.errors import InputError, listing, unknown
from . import uses
from .measure import Measure, raw_columns, with_time_order

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class FollowUp(NamedTuple):
    """Follow-up, and the order that puts it by time, with events before censorings.

    `order` is None where the atoms are in that order already. Atoms of zero mass may trail in any order.
    """

    time: Float[Array, " atom"]
    event: Int[Array, " atom"]
    mass: Float[Array, " atom"]
    order: Int[Array, " atom"] | None

    def in_order(self) -> FollowUp:
        arrays = [self.time.astype(np.float64), self.event, self.mass]
        time, event, mass = arrays if self.order is None else [backend.take(x, self.order) for x in arrays]
        return FollowUp(time, event, mass, None)

    def after(self) -> Float[Array, " atom"]:
        """For atoms in order, the mass of those that come later."""
        return sum_after(self.mass)

    def first_tied(self) -> Int[Array, " atom"]:
        """For atoms in order, the first one with the same time as each."""
        starts = jnp.append(True, self.time[1:] != self.time[:-1])
        return jax.lax.cummax(jnp.where(starts, jnp.arange(self.time.size, dtype=np.int32), 0))


def follow_up(P: Measure, *, any_codes: bool = False) -> FollowUp:
    """Read the columns `time` and `event`. Codes other than 0 and 1 must be declared, or allowed here."""
    if not isinstance(P, Measure):
        raise InputError(f"Expected a Measure, not {type(P).__name__}. Inside compare, use arm.standardize.")
    for name in ("time", "event"):
        if name not in P.columns:
            raise InputError(f"Survival functions read 'time' and 'event'. {unknown('column', name, P.columns)}")
    if P.schema.follow_up_problem:
        raise InputError(P.schema.follow_up_problem)
    codes = dict(P.schema.values).get("event")
    if codes is None:
        raise InputError("Column 'event' must hold whole-number codes: 0 for censored and 1 for the event.")
    if not (any_codes or P.schema.causes or set(codes) <= {0, 1}):
        raise InputError(
            f"Column 'event' holds {listing(codes)}, but must be 0 for censored and 1 for the event. Recode it, or "
            "use cumulative_incidence for competing events."
        )
    P = with_time_order(P)
    return FollowUp(raw_columns(P)["time"], raw_columns(P)["event"], P.mass, P.time_order)


def sum_after(values: Float[Array, " atom"]) -> Float[Array, " atom"]:
    """The sum of the later entries; exactly 0 after the last mass."""
    return backend.current().sum_after(values)


def safe_ratio(top: Array, bottom: Array, valid: Array) -> Array:
    """`top / bottom` where `valid`, else 0. Masking only the result would leave a NaN gradient."""
    return jnp.where(valid, top, 0.0) / jnp.where(valid, bottom, 1.0)


@float64
def at_risk(P: Measure, values: Any = None) -> Array:
    """For each atom, the mean of `values` times the indicator of being at risk at that atom's time.

    This is the sum over a risk set in an estimating equation such as Cox's: sum_j w_j values_j 1{time_j >= time_i}.

    Args:
        P: A measure with the columns `time` and `event`.
        values: An array with the atoms on its first axis; 1 by default.

    Returns:
        An array of the shape of `values`.

    >>> import pandas as pd
    >>> at_risk(Measure.from_frame(pd.DataFrame({"time": [2, 1, 2, 3], "event": [1, 1, 0, 1]})))
    array([0.75, 1.  , 0.75, 0.25])
    """
    atoms = follow_up(P, any_codes=True)
    uses.current().raw_values = True
    values = jnp.ones(atoms.mass.shape) if values is None else jnp.asarray(values, np.float64)
    if values.shape[:1] != atoms.mass.shape:
        raise InputError(f"at_risk needs one value per atom, shape {atoms.mass.shape}, but got {values.shape}.")
    return _over_risk_sets(atoms, values)


@compiled
def _over_risk_sets(given: FollowUp, values: Array) -> Array:
    atoms, flat = given.in_order(), values.reshape(len(values), -1).T
    flat = flat if given.order is None else flat[:, given.order]
    weighted = jnp.where(atoms.mass > 0, flat, 0.0) * (atoms.mass / atoms.mass.sum())
    sums = jax.vmap(backend.take, (0, None))(weighted + jax.vmap(sum_after)(weighted), atoms.first_tied())
    if given.order is not None:
        sums = jnp.zeros_like(sums).at[:, given.order].set(sums, unique_indices=True)
    return sums.T.reshape(values.shape)
