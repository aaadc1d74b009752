import numpy as np
import pytest
from scipy import stats

import jaxplat as jp
from tests.trials_for_tests import binary, quietly


def exact_limits(events, control_events):
    """Clopper-Pearson, conditional on the total number of events in two equal arms."""
    share = np.array(stats.binomtest(events, events + control_events).proportion_ci())
    return share / (1 - share)


def relative_risk(**events):
    with quietly():
        return jp.relative_risk(binary(events, 100_000))


def test_no_events_gets_nearly_the_exact_interval():
    row = relative_risk(control=30, A=0).to_frame().iloc[0]
    assert row.lower == 0
    assert row.upper == pytest.approx(exact_limits(0, 30)[1], rel=0.03)


@pytest.mark.parametrize(("events", "control_events"), [(2, 30), (5, 12), (40, 100)])
def test_mover_is_near_the_exact_interval_at_any_count(events, control_events):
    row = relative_risk(control=control_events, A=events).to_frame(interval="mover").iloc[0]
    np.testing.assert_allclose([row.lower, row.upper], exact_limits(events, control_events), rtol=0.08)


def test_mover_approaches_wald_and_leaves_the_default_alone():
    rr = relative_risk(control=8000, A=4000, B=5000)
    for each in (rr, rr.efficacy(), rr.contrast("ratio", "A"), rr.contrast("difference", "A")):
        wald, mover = each.to_frame(), each.to_frame(interval="mover")
        np.testing.assert_allclose(mover.upper - mover.lower, wald.upper - wald.lower, rtol=0.02)
    np.testing.assert_allclose(rr.to_frame().upper, rr.value * np.exp(1.959963985 * rr.std_error / rr.value))


@pytest.mark.parametrize(("contrast", "margin"), [("difference", 0.05), ("ratio", 1.5)])
def test_a_collapsed_standard_error_does_not_reject(contrast, margin):
    with quietly():
        assert not jp.noninferiority(relative_risk(control=4, A=0, B=0), "A", margin, 0.7, contrast=contrast).reject[0]
        assert jp.noninferiority(relative_risk(control=90, A=0, B=40), "A", margin, 0.7, contrast=contrast).reject[0]


def test_the_test_agrees_with_the_interval():
    rr = relative_risk(control=30, A=0)
    upper = rr.to_frame().upper[0]
    assert jp.noninferiority(rr, "A", 0, threshold=upper).p_value[0] == pytest.approx(0.025, rel=1e-6)


def test_a_wald_rejection_on_few_events_warns():
    with pytest.warns(jp.AnalysisWarning, match="few events"):
        assert jp.noninferiority(relative_risk(control=60, A=2, B=12), "A", 0.1).reject[0]
