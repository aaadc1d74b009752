"""Survival, risk, cumulative hazard, cumulative incidence and restricted mean."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ..base.arrays import Array, float64
from ..base.errors import InputError, one_of
from ..base.labels import Label, position
from ..base.logarithm import log1p
from .measure import Measure
from .ordering import FollowUp, at_times, follow_up, safe_ratio, sum_after

CURVES = ("kaplan-meier", "nelson-aalen")


@float64
def survival(P: Measure, t: Any, curve: str = "kaplan-meier") -> Array:
    """The probability of no event, of any cause, through time `t`.

    Args:
        P: A measure with the columns `time` and `event`.
        t: A time or an array of times. Events at exactly `t` count.
        curve: "kaplan-meier", prod(1 - d/Y), or "nelson-aalen", exp(-sum d/Y).

    >>> import pandas as pd
    >>> P = Measure.from_frame(pd.DataFrame({"time": [1, 2, 2, 3], "event": [1, 1, 0, 1]}))
    >>> survival(P, [0, 1, 2, 3])
    array([1.  , 0.75, 0.5 , 0.  ])
    """
    minus_log = _minus_log_survival(follow_up(P), curve)
    return at_times(P, t, lambda s: jnp.exp(-minus_log(s)))


@float64
def risk(P: Measure, t: Any, curve: str = "kaplan-meier") -> Array:
    """The probability of the event by time `t`: one minus `survival`.

    Where the trial declares competing events, it is the cumulative incidence of the event of
    interest, since one minus Kaplan-Meier would overstate that.
    """
    atoms = follow_up(P)
    if P.schema.causes:
        if curve != "kaplan-meier":
            raise InputError("With competing events the risk is the Aalen-Johansen estimate; leave curve= out.")
        return cumulative_incidence(P, t)
    minus_log = _minus_log_survival(atoms, curve)
    return at_times(P, t, lambda s: -jnp.expm1(-minus_log(s)))


@float64
def cumulative_hazard(P: Measure, t: Any) -> Array:
    """The Nelson-Aalen sum of d/Y through time `t`, for the event of interest."""
    atoms = follow_up(P)
    steps = _hazard_steps(atoms, atoms.event == 1)
    return at_times(P, t, lambda s: jnp.where(atoms.time <= s, steps, 0.0).sum())


@float64
def cumulative_incidence(P: Measure, t: Any, cause: Label | None = None) -> Array:
    """The Aalen-Johansen probability of an event of one cause by time `t`: sum of S(s-) d_cause/Y.

    Args:
        P: A measure with the columns `time` and `event`, where 0 is censored.
        t: A time or an array of times.
        cause: The event's code in the user's data; by default the event of interest.
    """
    atoms = follow_up(P, any_codes=True)
    code: Any = 1
    if cause is not None and P.schema.causes:
        code = 1 + position("cause", cause, P.schema.causes)
    elif cause is not None:
        codes = sorted({1, *dict(P.schema.values)["event"]} - {0})  # type: ignore[type-var]
        code = codes[position("cause", cause, codes)]
    jumps = jnp.where(atoms.event == code, _event_masses(atoms), 0.0)
    return at_times(P, t, lambda s: jnp.where(atoms.time <= s, jumps, 0.0).sum())


@float64
def restricted_mean(P: Measure, t: Any) -> Array:
    """The mean time free of any event through `t`: the area under the Kaplan-Meier curve."""
    atoms = follow_up(P)
    jumps = _event_masses(atoms)
    return at_times(P, t, lambda s: s - (jumps * jnp.where(atoms.time <= s, s - atoms.time, 0.0)).sum())


def _hazard_steps(atoms: FollowUp, counted: Array) -> Array:
    at_risk = (atoms.mass + atoms.after())[atoms.first_tied()]
    return safe_ratio(atoms.mass, at_risk, counted & (atoms.mass > 0))


def _kaplan_meier_steps(atoms: FollowUp) -> tuple[Array, Array, Array]:
    """Each atom's -log(1 - d/Y), whether it takes the curve to zero, and the mass after it.

    Events sort first, so the product telescopes over ties and needs no tie groups.
    """
    after = atoms.after()
    is_event = (atoms.event != 0) & (atoms.mass > 0)
    return log1p(safe_ratio(atoms.mass, after, is_event & (after > 0))), is_event & (after == 0), after


def _minus_log_survival(atoms: FollowUp, curve: str) -> Callable[[Array], Array]:
    one_of("curve", curve, CURVES)
    if curve == "nelson-aalen":
        steps = _hazard_steps(atoms, atoms.event != 0)
        return lambda s: jnp.where(atoms.time <= s, steps, 0.0).sum()
    steps, ends_curve, _ = _kaplan_meier_steps(atoms)
    # A curve that reaches zero stays there whatever the weights, so that step has no derivative.
    ends_at = jnp.where(ends_curve, atoms.time, jnp.nan)
    return lambda s: jnp.where((ends_at <= s).any(), jnp.inf, jnp.where(atoms.time <= s, steps, 0.0).sum())


def _event_masses(atoms: FollowUp) -> Array:
    """The drop of the Kaplan-Meier curve at each atom."""
    steps, _, after = _kaplan_meier_steps(atoms)
    before = jnp.exp(-sum_after(steps[::-1])[::-1])
    return before * safe_ratio(atoms.mass, atoms.mass + after, (atoms.event != 0) & (atoms.mass > 0))
