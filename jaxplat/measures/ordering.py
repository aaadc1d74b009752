"""A measure's follow-up in time order, from which a risk set is one running sum."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, float64, is_traced
from ..base.errors import InputError, listing, unknown
from .measure import Measure, raw_columns, with_time_order

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_RUN = 16


class FollowUp(NamedTuple):
    """Atoms by time, events before censorings. Atoms of zero mass may trail in any order."""

    time: Float[Array, " atom"]
    event: Int[Array, " atom"]
    mass: Float[Array, " atom"]
    order: Int[Array, " atom"] | None

    def after(self) -> Float[Array, " atom"]:
        """The mass of the atoms that come later."""
        return sum_after(self.mass)

    def first_tied(self) -> Int[Array, " atom"]:
        """For each atom, the first one with the same time."""
        starts = jnp.append(True, self.time[1:] != self.time[:-1])
        return jax.lax.cummax(jnp.where(starts, jnp.arange(self.time.size), 0))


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
    arrays = [jnp.asarray(x) for x in (raw_columns(P)["time"].astype(np.float64), raw_columns(P)["event"], P.mass)]
    time, event, mass = arrays if P.time_order is None else [x[P.time_order] for x in arrays]
    return FollowUp(time, event, mass, P.time_order)


def at_times(P: Measure, t: Any, curve: Callable[[Array], Array]) -> Array:
    """Evaluate `curve` at a time or an array of times; never past the horizon, nor on an empty measure."""
    if not is_traced(t):
        times = np.asarray(t)
        if times.dtype.kind not in "iuf" or not (times >= 0).all():
            raise InputError(f"t must be a time or an array of times, 0 or more, not {t!r:.60}.")
        if (times > P.horizon).any():
            raise InputError(
                f"Time {times.max():g} is past the horizon, {P.horizon:g}, through which follow-up is kept. "
                "Give compare a later horizon=."
            )
    t = jnp.asarray(t, np.float64)
    values = curve(t) if t.ndim == 0 else jax.vmap(curve)(t.ravel()).reshape(t.shape)
    return jnp.where((t <= P.horizon) & (P.mass > 0).any(), values, jnp.nan)


def sum_after(values: Float[Array, " atom"]) -> Float[Array, " atom"]:
    """The sum of the later entries. Nothing is subtracted, so the sum after the last mass is exactly 0.

    Short runs are summed by a triangular matrix product, which XLA does in less than half the time
    of its own cumulative sum.
    """
    if values.size <= 2 * _RUN:
        return values @ np.tri(values.size, k=-1)
    runs = jnp.pad(values, (0, -values.size % _RUN)).reshape(-1, _RUN)
    within = runs @ np.tri(_RUN, k=-1)
    return (within + sum_after(within[:, 0] + runs[:, 0])[:, None]).ravel()[: values.size]


def safe_ratio(top: Array, bottom: Array, valid: Array) -> Array:
    """`top / bottom` where `valid`, else 0. Masking only the result would leave a NaN gradient."""
    return jnp.where(valid, top, 0.0) / jnp.where(valid, bottom, 1.0)


@float64
def at_risk(P: Measure, values: Any = None) -> Array:
    """For each atom, the mean of `values` times the indicator of being at risk at that atom's time.

    This is the sum over a risk set in an estimating equation such as Cox's. `values` has the atoms
    on its first axis, and is 1 by default.

    >>> import pandas as pd
    >>> at_risk(Measure.from_frame(pd.DataFrame({"time": [2, 1, 2, 3], "event": [1, 1, 0, 1]})))
    array([0.75, 1.  , 0.75, 0.25])
    """
    atoms = follow_up(P, any_codes=True)
    values = jnp.ones(atoms.mass.shape) if values is None else jnp.asarray(values, np.float64)
    if values.shape[:1] != atoms.mass.shape:
        raise InputError(f"at_risk needs one value per atom, shape {atoms.mass.shape}, but got {values.shape}.")
    flat = values.reshape(len(values), -1)
    flat = flat if atoms.order is None else flat[atoms.order]
    weighted = jnp.where(atoms.mass[:, None] > 0, flat, 0.0) * (atoms.mass / atoms.mass.sum())[:, None]
    sums = (weighted + jax.vmap(sum_after, 1, 1)(weighted))[atoms.first_tied()]
    return (sums if atoms.order is None else jnp.zeros_like(sums).at[atoms.order].set(sums)).reshape(values.shape)
