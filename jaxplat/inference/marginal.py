"""The marginal tests that the intersection test combines."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from ..compute.arrays import Array, Bool, Float, Int, namespace
from ..compute.compilation import compiled_if_traced
from ..results.contrast.profile import Profile
from ..results.contrast.theta import TracedContrast
from ..results.estimate import Estimate
from ..results.few_events import EventCounts

_FEW_EVENTS = 15


class Marginal(NamedTuple):
    """Large z is evidence against the null."""

    z: Float[Array, "group margin comparison"]
    estimate: Float[Array, "group comparison"]
    std_error: Float[Array, "group comparison"]
    limit: Float[Array, "group comparison"]
    collapsed: Bool[Array, "group comparison"]  # no standard error, and nothing to use in its place
    doubtful: Bool[Array, "group comparison"]  # a linear Wald test on few events
    slopes: Float[Array, "group comparison row"]


def threshold_test(
    estimate: Estimate,
    rows: Int[Array, "group 1"],
    threshold: float,
    sign: int,
    log: bool,
    mover: bool,
    critical: float,
) -> Marginal:
    """H0: sign * (gamma - threshold) >= 0."""
    xp = namespace(estimate)
    value, std_error = estimate.value[rows], estimate.std_error[rows]
    z, limit = _wald(value, std_error, np.full((1, 1), threshold), sign, log, critical)
    slopes = sign * (rows[..., None] == np.arange(len(estimate.rows))).astype(float)
    test = Marginal(z, value, std_error, limit, std_error == 0, xp.zeros(rows.shape, bool), slopes)
    counts = estimate.ratio_counts and estimate.ratio_counts.take(rows)
    return _with_few_events(test, counts, np.full((1, 1), threshold), critical, sign=sign, log=log, mover=mover)


def rival_tests(
    estimate: Estimate,
    first: Int[Array, "group rival"],
    second: Int[Array, "group rival"],
    contrast: TracedContrast,
    margins: Array,
    log: bool,
    mover: bool,
    critical: float,
    profile: Profile | None = None,
) -> Marginal:
    """H0: Theta(first, second) >= margin, by the `profile` of those pairs if there is one."""
    value, slope1, slope2 = contrast.differentiate(estimate.value[first], estimate.value[second])
    xp = namespace(estimate, value, margins)
    spread1, spread2 = slope1 * estimate.std_error[first], slope2 * estimate.std_error[second]
    variance = spread1**2 + spread2**2 + 2 * slope1 * slope2 * estimate.covariance[first, second]
    cancelled = variance <= 1e-14 * (spread1**2 + spread2**2)
    std_error = xp.sqrt(xp.where(cancelled, 0.0, variance))
    collapsed = cancelled | (estimate.std_error[first] == 0) | (estimate.std_error[second] == 0)
    z, limit = _wald(value, std_error, margins[:, None], 1, log, critical)
    is_first, is_second = (rows[..., None] == np.arange(len(estimate.rows)) for rows in (first, second))
    slopes = xp.where(is_first, slope1[..., None], xp.where(is_second, slope2[..., None], 0.0))
    value = xp.where(xp.isfinite(value), value, xp.nan)
    test = Marginal(z, value, std_error, limit, collapsed, xp.zeros(first.shape, bool), slopes)
    if profile is None:
        theta = contrast.name if contrast.built_in else contrast
        counts = estimate.ratio_counts and estimate.ratio_counts.paired(first, second, estimate.covariance, theta)
        test = _with_few_events(
            test, counts, margins[:, None], critical, sign=1, log=log or theta == "log-ratio", mover=mover
        )
    else:
        z = profile.take((slice(None), None)).z_against(margins[:, None])
        test = test._replace(z=z, limit=profile.limit(critical), collapsed=profile.has_collapsed)
    # A contrast is vetted only on a grid of positive values. A ratio of two negative ones ranks them backwards.
    backwards = (slope1 < 0) | (slope2 > 0)
    return test._replace(z=xp.where(backwards[:, None], xp.nan, test.z), limit=xp.where(backwards, xp.nan, test.limit))


def _wald(value: Array, std_error: Array, null: Array, sign: int, log: bool, critical: float) -> tuple[Array, Array]:
    xp = namespace(value, std_error, null)
    if not log:
        return sign * (null - value[:, None]) / std_error[:, None], value + sign * critical * std_error
    relative = std_error / value
    z = sign * (xp.log(null) - xp.log(value)[:, None]) / relative[:, None]
    return z, value * xp.exp(sign * critical * relative)


@compiled_if_traced
def _with_few_events(
    test: Marginal, counts: EventCounts | None, null: Array, critical: float, *, sign: int, log: bool, mover: bool
) -> Marginal:
    """Use MOVER where it is asked for, or where a standard error has collapsed; without counts, give up there."""
    xp = namespace(test, counts, null)
    if counts is None:
        z = xp.where(test.collapsed[:, None] | ~xp.isfinite(test.z), xp.nan, test.z)
        return test._replace(z=z, limit=xp.where(test.collapsed, xp.nan, test.limit))
    known = xp.isfinite(counts.table()).all(axis=-1)
    needed = known & (test.collapsed | mover)
    z, limit = xp.where(xp.isfinite(test.z), test.z, xp.nan), test.limit
    if xp is not np or needed.any():
        by_margin = jax.tree.map(lambda x: x[:, None], counts)
        z = xp.where(needed[:, None], sign * by_margin.z_against(null, needed[:, None]), z)
        limit = xp.where(needed, counts.limits(critical)[sign > 0], limit)
    doubtful = ~needed & (counts.fewest < _FEW_EVENTS) & (not log)
    return test._replace(z=z, limit=limit, collapsed=test.collapsed & ~known, doubtful=doubtful)
