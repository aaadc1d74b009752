"""Noninferiority of estimands that are differences, where the defaults for ratios would mislead."""

import numpy as np
import pytest

import jaxplat as jp
from tests.trials_for_tests import binary

TRIAL = binary({"control": 100, "A": 85, "B": 40, "C": 112}, 1000)


def own_difference(arm):
    active, control = arm.standardize(lambda P: jp.risk(P, 0))
    return active - control


@pytest.mark.parametrize(
    "make",
    [
        jp.risk_difference,
        lambda trial: jp.compare(trial, own_difference),
        lambda trial: jp.Estimate.from_moments([0.012], [[(0.112 * 0.888 + 0.09) / 1000]], arms=["C"], scale="linear"),
    ],
)
def test_the_threshold_of_a_difference_is_tested_on_the_linear_scale(make):
    # On the log scale this would be z = 4.2, though the interval reaches well below 0.
    test = jp.noninferiority(make(TRIAL).sel(arm="C"), "C", 0, threshold=0.0001, better="higher")
    np.testing.assert_allclose(test.statistic, 0.0119 / np.sqrt((0.112 * 0.888 + 0.1 * 0.9) / 1000))
    assert not test.reject.any()


def test_a_ratio_of_negative_estimates_declares_nothing():
    # A prevents a quarter of what B does, yet their ratio, 0.25, is below the margin.
    differences = jp.risk_difference(TRIAL).sel(arm=["A", "B"])
    with pytest.warns(jp.AnalysisWarning, match="arm 'A', arm 'B' is negative"):
        test = jp.noninferiority(differences, "A", 1.2, contrast="ratio", scale="linear")
    assert np.isnan([test.statistic, test.smallest_margin]).all()
    assert not test.reject.any()


def test_a_contrast_that_turns_around_past_its_check_declares_nothing():
    harmful = jp.Estimate.from_moments([19.9, 9.0], np.eye(2) / 100)
    with pytest.warns(jp.AnalysisWarning, match="cannot rank these values"):
        test = jp.noninferiority(harmful, 1, 0.1, contrast=lambda a, b: a * (20 - a) - b * (20 - b))
    assert not test.reject.any()


def test_the_likelihood_ratio_test_declares_nothing_of_a_negative_difference():
    with pytest.warns(jp.AnalysisWarning, match="is negative"):
        test = jp.noninferiority(jp.compare(TRIAL, own_difference), "A", 0.01, method="likelihood-ratio")
    assert np.isnan(test.statistic).all()
    assert not (test.flags & jp.Flag.NOT_CONVERGED).any()


@pytest.mark.parametrize("estimand", [jp.risk_difference, jp.adjusted_risk])
def test_only_a_ratio_has_an_efficacy(estimand):
    with pytest.raises(jp.InputError, match="Efficacy is 1 - relative risk"):
        estimand(TRIAL).efficacy()
