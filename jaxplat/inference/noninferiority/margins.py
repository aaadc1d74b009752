"""A test's margins, from numbers on the contrast's scale or from pairs of estimates."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...base.errors import InputError
from ...base.labels import Label
from ...compute.arrays import Array, Float, is_traced, namespace, settled, static_numbers
from ...results.contrast.theta import TracedContrast


class Margins(NamedTuple):
    values: Float[Array, " margin"]  # They may be traced, to be differentiated in.
    labels: list[Label]


def checked_margins(theta: TracedContrast, margin: Any, tolerance: Any, better: str, superiority: bool) -> Margins:
    if (margin is None) == (tolerance is None):
        raise InputError("Give either margin=, on the contrast's own scale, or tolerance=(r1, r2), and not both.")
    if tolerance is not None:
        margin = margins_of(theta, tolerance, better)
    values: Array
    if is_traced(margin):
        values = jnp.ravel(jnp.asarray(margin, float))
        known: Any = settled(values)
    else:
        values = known = np.array(static_numbers("margin", margin))
    if known is None:
        return Margins(values, [f"#{number}" for number in range(1, len(values) + 1)])
    tie, least = theta.neutral, float(known.min())
    if tie is None and (diagonal := theta.on_the_host(theta.grid, theta.grid)) is not None:
        tie = float(diagonal[0].min())
    if tie is not None and least < tie and not superiority:
        advice = (
            "A margin is on the contrast's own scale: 0.1 for a difference, 1.2 for a ratio."
            if tolerance is None
            else "A tolerance is the candidate's worst acceptable estimate, and then its rival's."
        )
        raise InputError(
            f"The margin {least:g} is below {tie:g}, the value of the {theta.name} for two equal arms. {advice} "
            "To show that the candidate is better by a margin, give superiority=True."
        )
    if theta.scale == "log" and least <= 0:
        raise InputError(f"A ratio cannot be below the margin {least:g}. For superiority, give one between 0 and 1.")
    return Margins(values, known.tolist())


def margins_of(theta: TracedContrast, tolerance: Any, better: str) -> Array:
    """Theta at each (candidate, rival) pair, in the order in which the test takes the two."""
    problem = f"tolerance must be a pair of estimates such as (0.45, 0.3), or a list of pairs, not {tolerance!r:.60}."
    try:
        pairs = namespace(tolerance).asarray(tolerance, float)
    except (TypeError, ValueError):
        raise InputError(problem) from None
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2 or not pairs.size:
        raise InputError(problem)
    first, second = pairs.reshape(-1, 2).T[:: 1 if better == "lower" else -1]
    margins = theta(first, second) if is_traced(pairs, theta.staged) else theta.on_the_host(first, second)[0]
    if is_traced(margins):
        return margins
    if not np.isfinite(margins).all() or theta.is_outside(pairs).any():
        raise InputError(
            f"The {theta.name} has no finite value at the tolerance {tolerance!r:.60}; choose one inside its domain."
        )
    return np.array([float(f"{margin:.14g}") for margin in margins])  # 0.45 - 0.3 is then labelled 0.15.
