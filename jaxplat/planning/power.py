"""`Power`: the chance that a test rejects, from the same test run on a design's population."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..base.arrays import Array, namespace, normal_quantile, normal_tail, pytree, to_host
from ..base.display import Displayed
from ..base.labels import Rows
from ..estimates.estimate import note_texts
from ..estimates.flags import Note
from ..estimates.normal import all_below
from ..inference.noninferiority.result import NoninferiorityTest
from ..inference.ranking import BestArmTest

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int
    from matplotlib.axes import Axes

_ROUGH_REACH = 0.35  # the critical value times the candidate's relative standard error


@pytree("rows", host_only=("remarks",))
class Power(Displayed):
    """A test's large-sample power at a design, one figure per row of the test."""

    power: Float[Array, " row"]
    in_null: Bool[Array, " row"]  # where the null hypothesis is true, so that `power` is the test's size
    flags: Int[Array, " row"]
    rows: Rows
    remarks: tuple[Note, ...] | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        """The text of every warning about this result."""
        return note_texts(self.remarks, self.flags, self.rows)

    def to_frame(self) -> pd.DataFrame:
        """The test's labels, and `power`."""
        return self.rows.to_frame().assign(power=self.power)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Power against the margin."""
        from ..report.study_plots import power_plot

        return power_plot(self.to_frame(), ax)

    def _display(self) -> tuple[str, pd.DataFrame]:
        return "Power, in large samples", self.to_frame()


def power_of(test: Any, scale: float = 1.0) -> Float[Array, " row"]:
    """The power with `scale` times as many participants, given the test of the population.

    There each marginal z is the mean of its statistic. Noninferiority is declared when all of these
    correlated normals pass the critical value; a chi-squared test has its statistic as noncentrality.
    """
    from scipy import stats

    if isinstance(test, BestArmTest):
        return np.where(np.isnan(test.statistic), np.nan, test.some_pass(test.critical, test.marginal_z * scale**0.5))
    if not isinstance(test, NoninferiorityTest):
        freedom = test.extras["df"]
        return stats.ncx2.sf(stats.chi2.isf(test.alpha, freedom), freedom, scale * test.statistic)
    xp = namespace(test)
    excess = test.marginal_z * scale**0.5 - _critical(test)
    # A comparison with no variance, such as that of a perfect vaccine, counts as independent of the rest.
    correlation = xp.where(np.eye(excess.shape[1], dtype=bool), 1.0, xp.nan_to_num(test.marginal_correlation))
    power = to_host(all_below(excess, correlation.repeat(len(excess) // len(correlation), axis=0)))
    return xp.minimum(power, normal_tail(-excess.min(axis=1)))


def rough_power_notes(test: Any, power: Float[Array, " row"]) -> list[Note]:
    """A relative risk's standard error grows with it, which a test on the linear scale feels and this formula omits."""
    if not isinstance(test, NoninferiorityTest) or test.tested is None or test.tested.scale != "log":
        return []
    reach = normal_quantile(1 - test.alpha) * test.marginal_std_error
    linear = np.isclose(np.abs(test.marginal_limit - test.marginal_estimate), reach, 1e-9, 0) & (reach > 0)
    linear[:, test.threshold is not None :] &= test.contrast != "log-ratio"
    candidate = test.tested.sel(arm=test.candidate)
    imprecise = _critical(test) * candidate.std_error > _ROUGH_REACH * candidate.value
    margins = len(power) // len(linear)
    # Only a comparison that could decide the test matters.
    matters = linear.repeat(margins, axis=0) & (test.marginal_z < _critical(test) + 3)
    if not (rows := np.flatnonzero(imprecise.repeat(margins) & matters.any(axis=1) & (power > 0.05)).tolist()):
        return []
    text = "The candidate's estimate is imprecise and the test is on the linear scale, so its power can be off by 0.05"
    return [Note(f"{text} or more; confirm it with jp.simulate.", frozenset(rows))]


def _critical(test: NoninferiorityTest) -> float:
    """What every marginal z must pass. The likelihood-ratio statistic is the square of the smallest."""
    from scipy.special import chdtri

    if test.method == "likelihood-ratio":
        return chdtri(1 + len(test.rivals), test.alpha) ** 0.5
    return normal_quantile(1 - test.alpha)


def in_null(test: Any) -> Bool[Array, " row"]:
    """Where the population meets the null hypothesis, up to the error of quadrature."""
    if isinstance(test, NoninferiorityTest):
        return test.marginal_z.min(axis=1) < 1e-6
    return test.statistic < 1e-9
