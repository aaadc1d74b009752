"""`wald_test`: one joint test of all an estimate's rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.errors import InputError, between, one_of
from ..base.labels import Rows
from ..compute.arrays import Array, Float, float64, namespace, pytree, to_host
from ..compute.normal.across_arms import all_below
from ..compute.normal.basics import chi_squared_tail, correlation_of, normal_quantile, root_of
from ..compute.normal.maximum import tail_of_maximum
from ..compute.roots import root
from ..results.estimate import Estimate
from ..results.flags import Flag, flags_where, inherit, inherit_notes
from ..results.result import with_notes
from ..results.scales import require_estimate
from .hypothesis import HypothesisTest
from .superiority import checked_null, z_below


@pytree()
class JointTest(HypothesisTest):
    """Keeps the rows' own z, from which a plan works out the power of the max-t test."""

    z: Float[Array, " estimate"] = None  # type: ignore[assignment]
    correlation: Float[Array, "estimate estimate"] = None  # type: ignore[assignment]

    def power_at(self, scale: float = 1.0, like: Any = None) -> Float[Array, " row"]:
        if "df" in self.extras:
            return super().power_at(scale, like)
        xp, order = namespace(self), np.arange(len(self.z))

        def within(critical: Array, means: Any) -> Array:
            return to_host(all_below(means + critical, self.correlation, 13, order, lower=means - critical))

        low, high = (normal_quantile(1 - self.alpha / (2 * n)) for n in (1, len(order)))
        critical = root(lambda c: within(c, 0 * order) - 1 + self.alpha, low - 0.1, high + 0.1, 7, traced=xp is not np)
        return xp.atleast_1d(1 - within(critical, self.z * scale**0.5))


@float64
def wald_test(
    estimate: Estimate, null: Any = None, combine: str = "chi-squared", alpha: float = 0.05
) -> HypothesisTest:
    """Test that every row of an estimate has its null value, against any departure.

    It is made on the scale of the estimate's intervals. Rows that repeat others cost no degree of freedom.

    Args:
        estimate: Any estimate.
        null: One value, or one for each row; by default no effect.
        combine: "chi-squared", or "max" for the largest |z| against its own distribution (max-t).
        alpha: The level.

    Returns:
        A `HypothesisTest` with one row. The chi-squared one has its degrees of freedom as `df`.

    >>> wald_test(Estimate.from_moments([3.0, 4.0], np.eye(2), scale="linear")).statistic
    array([25.])
    """
    require_estimate(estimate, may_be_combined=True)
    one_of("way to combine", combine, ("chi-squared", "max"))
    alpha, quantity, size = between("alpha", alpha, 0, 1), estimate.quantity, len(estimate.rows)
    if np.shape(null) not in ((), (size,)):
        raise InputError(f"null must be one value, or one for each of the {size} rows, not {null!r:.60}.")
    given, parts = iter(np.broadcast_to(np.array(null, object), size)), estimate.parts
    nulls = [np.array([checked_null(part.quantity, next(given)) for _ in part.rows.labels]) for part in parts]
    by_part = [z_below(part, own[0] if np.ndim(null) == 0 else own) for part, own in zip(parts, nulls, strict=True)]
    z = namespace(by_part).concatenate(by_part)
    xp, correlation = namespace(z, estimate.covariance), correlation_of(estimate.covariance)
    extras = {}
    if combine == "max":
        statistic = xp.abs(z).max()
        tail = tail_of_maximum(root_of(correlation), xp.nan_to_num(statistic), two_sided=True)
        p_value = xp.where(xp.isnan(statistic), xp.nan, tail)
    else:
        values, vectors = xp.linalg.eigh(correlation)
        kept = values > 1e-10 * values[-1]
        statistic, extras["df"] = (
            xp.where(kept, (z @ vectors) ** 2 / xp.where(kept, values, 1.0), 0.0).sum(),
            kept.sum()[None],
        )
        p_value = chi_squared_tail(statistic, kept.sum().astype(float))
    depends = np.ones((1, size), bool)
    test = JointTest(
        statistic=xp.atleast_1d(statistic),
        p_value=xp.atleast_1d(p_value),
        reject=xp.atleast_1d(p_value < alpha),
        flags=inherit(estimate.flags, depends) | flags_where({Flag.UNDEFINED: xp.isnan(statistic)}),
        rows=Rows.of_terms(None),
        name=f"A joint {'max-t' if combine == 'max' else combine} Wald test of the {quantity.name}",
        alpha=alpha,
        extras=extras,
        z=z,
        correlation=correlation,
        tested=estimate,
    )
    return with_notes(test, lambda: inherit_notes(estimate.lasting_remarks(), depends))
