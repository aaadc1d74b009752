"""`Power`: the chance that a test rejects, from the same test run on a design's population."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.arrays import Array, namespace, normal_quantile, normal_tail, pytree, to_host
from ..core.display import Displayed
from ..core.estimate import note_texts
from ..core.flags import Note
from ..core.labels import Rows
from ..inference.noninferiority_result import NoninferiorityTest
from ..inference.normal_probability import all_below

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int
    from matplotlib.axes import Axes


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

    if not isinstance(test, NoninferiorityTest):
        freedom = test.extras.get("df", np.nan)
        return stats.ncx2.sf(stats.chi2.isf(test.alpha, freedom), freedom, scale * test.statistic)
    critical = normal_quantile(1 - test.alpha)
    if test.method == "likelihood-ratio":  # Its statistic is the square of the smallest z.
        critical = stats.chi2.isf(test.alpha, 1 + len(test.rivals)) ** 0.5
    xp = namespace(test)
    excess = test.marginal_z * scale**0.5 - critical
    # A comparison with no variance, such as that of a perfect vaccine, counts as independent of the rest.
    correlation = xp.where(np.eye(excess.shape[1], dtype=bool), 1.0, xp.nan_to_num(test.marginal_correlation))
    power = to_host(all_below(excess, correlation.repeat(len(excess) // len(correlation), axis=0)))
    return xp.minimum(power, normal_tail(-excess.min(axis=1)))


def in_null(test: Any) -> Bool[Array, " row"]:
    """Where the population meets the null hypothesis, up to the error of quadrature."""
    if isinstance(test, NoninferiorityTest):
        return test.marginal_z.min(axis=1) < 1e-6
    return test.statistic < 1e-9
