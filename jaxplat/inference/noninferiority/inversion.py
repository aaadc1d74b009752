"""The margin above which the likelihood-ratio test rejects.

The distance to the null is nearly straight in the margin, and exactly so for a difference of risks that are well above
zero. So a secant search from the delta method's answer takes a few solves, which every replicate can afford.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from ...compute.arrays import Array, Bool, Float, is_traced, namespace
from .likelihood_ratio import Null, likelihood_ratio

_MOST_STEPS = 100
_TOLERANCE = 1e-11
_BEYOND_ANY_MARGIN = 1e6  # as a multiple of the first step


class _Search(NamedTuple):
    """Each array has an entry for each group. An excess is a distance to the null, less the critical one."""

    margin: Array  # the next to try, or the answer
    previous: Array
    previous_excess: Array
    low: Array  # The test does not reject here,
    high: Array  # and does here.
    done: Bool[Array, " group"]
    steps: Array


def smallest_margins(
    null: Null,
    value: Float[Array, "group arm"],
    covariance: Float[Array, "group arm arm"],
    contrasts: Float[Array, "group rival"],
    std_errors: Float[Array, "group rival"],
    margins: int,
    alpha: float,
) -> Float[Array, " group"]:
    """Infinite where no margin would do. With as many `margins` as the test has, its compiled code serves here."""
    from scipy.special import chdtri

    xp, critical = namespace(value, covariance), np.sqrt(chdtri(value.shape[1], alpha))
    # A contrast can be undefined at an estimate where the test is not. The search then starts from anywhere.
    known = xp.isfinite(contrasts + std_errors)
    start = xp.where(known, contrasts, -xp.inf).max(axis=1)
    first = xp.where(known, contrasts + critical * std_errors, -xp.inf).max(axis=1)
    start, first = xp.where(first > start, start, -1.0), xp.where(first > start, first, 1.0)
    unit = first - start

    def step(search: _Search) -> _Search:
        margin = search.margin
        solved = likelihood_ratio(null, value, covariance, xp.repeat(margin[:, None], margins, axis=1))
        excess = xp.sqrt(solved.to_rivals[:, 0]) - critical
        low, high = xp.where(excess > 0, search.low, margin), xp.where(excess > 0, margin, search.high)
        with np.errstate(all="ignore"):
            secant = margin - excess * (margin - search.previous) / (excess - search.previous_excess)
            farthest = start + 8 * xp.maximum(margin - start, unit)
            cautious = xp.where(high < xp.inf, (low + high) / 2, farthest)
            # Halving now and then bounds the steps, however badly the secant does.
            trusted = (secant > low) & (secant < xp.minimum(high, farthest)) & (search.steps % 8 < 7)
            found = (xp.abs(excess) < _TOLERANCE) | (high - low < _TOLERANCE * unit)
            never = (solved.to_threshold[:, 0] <= critical**2) | (low - start > _BEYOND_ANY_MARGIN * unit)
        following = xp.where(never, xp.inf, xp.where(found, margin, xp.where(trusted, secant, cautious)))
        done = search.done | found | never | solved.singular[:, 0]
        return _Search(xp.where(search.done, margin, following), margin, excess, low, high, done, search.steps + 1)

    def goes_on(search: _Search) -> Array:
        return ~search.done.all() & (search.steps < _MOST_STEPS)

    zeros = xp.zeros(len(value))
    search = _Search(first, start, zeros - critical, start, zeros + xp.inf, xp.isnan(value).any(axis=1), xp.asarray(0))
    if is_traced(value, covariance):
        search = jax.lax.while_loop(goes_on, step, jax.lax.stop_gradient(search))
    else:
        while goes_on(search):
            search = step(search)
    return xp.where(search.done, search.margin, xp.nan)
