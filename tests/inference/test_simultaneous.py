import numpy as np
import pytest
from scipy import integrate, stats

import jaxplat as jp
from jaxplat.compute.arrays import float64
from jaxplat.compute.normal.across_arms import all_below


def equicorrelated(value, rho):
    return jp.Estimate.from_moments(value, rho + (1 - rho) * np.eye(len(value)))


def all_within(low, high, count, rho):
    """For equicorrelated normals, by conditioning on their common part."""

    def given(z):
        inside = np.diff(stats.norm.cdf((np.array([low, high]) - rho**0.5 * z) / (1 - rho) ** 0.5))[0]
        return inside**count * stats.norm.pdf(z)

    return integrate.quad(given, -9, 9)[0]


@pytest.mark.parametrize(("count", "rho"), [(2, 0.0), (10, 0.5), (30, 0.95)])
def test_max_t_matches_dunnetts_integral(count, rho):
    estimate = equicorrelated(np.zeros(count), rho)
    critical = estimate.to_frame(simultaneous=True).upper[0]
    assert all_within(-critical, critical, count, rho) == pytest.approx(0.95, abs=5e-4)
    assert estimate.to_frame(simultaneous=True).upper[0] == critical


def test_all_pairs_have_a_singular_correlation_and_give_tukeys_test():
    table = equicorrelated(np.arange(5.0), 0).pairwise("difference").to_frame(simultaneous=True)
    np.testing.assert_allclose(table.upper - table.estimate, stats.studentized_range.ppf(0.95, 5, np.inf), rtol=2e-3)
    np.testing.assert_allclose(table.p_value, stats.studentized_range.sf(-table.estimate, 5, np.inf), atol=1e-3)


def test_copies_of_one_estimate_need_no_adjustment():
    table = equicorrelated(np.zeros(4), 1.0).to_frame(simultaneous=True)
    np.testing.assert_allclose(table.upper, stats.norm.isf(0.025), rtol=1e-6)


def test_normal_probabilities_match_the_integral():
    found = float64(all_below)(np.full(6, 1.2), 0.6 + 0.4 * np.eye(6))
    assert found == pytest.approx(all_within(-np.inf, 1.2, 6, 0.6), abs=2e-4)


@pytest.mark.parametrize(("better", "kept"), [("lower", [1, 2]), ("higher", [3, 4])])
def test_the_arms_that_could_be_best(better, kept):
    table = jp.best_arms(equicorrelated([0.0, 2.0, 3.5, 6.0], 0), better=better).to_frame()
    assert table.query("could_be_best").arm.tolist() == kept
    np.testing.assert_allclose(table.p_value, [1 - all_within(-np.inf, z, 3, 0.5) for z in table.statistic], atol=1e-3)
