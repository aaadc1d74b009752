import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxplat as jp
from tests.trials_for_tests import as_trial, platform

EVENTS = {"control": [100, 200], "A": [30, 120], "B": [50, 95]}


def two_windows(events):
    rows = [(a, w, ill, d if ill else 2000 - d) for a, ds in events.items() for w, d in enumerate(ds) for ill in (1, 0)]
    table = pd.DataFrame(rows, columns=["arm", "window", "event", "n"])
    return jp.Trial.from_frame(table, arm="arm", window="window", event="event", counts="n", control="control")


def test_constancy_by_hand():
    events = np.array(list(EVENTS.values()))
    change = np.diff(np.log(events[1:] / events[0])).ravel()
    variance = (1 / events - 1 / 2000).sum(axis=1)
    covariance = variance[0] + np.diag(variance[1:])
    expected = [*(change**2 / np.diag(covariance)), change @ np.linalg.solve(covariance, change)]
    table = jp.constancy_test(two_windows(EVENTS)).to_frame()
    assert (table.arm.tolist(), table.df.tolist()) == (["A", "B", "overall"], [1, 1, 2])
    np.testing.assert_allclose(table.statistic, expected)
    np.testing.assert_allclose(table.p_value, stats.chi2.sf(expected, [1, 1, 2]))


def test_a_window_without_events_in_an_arm_still_counts():
    with pytest.warns(jp.AnalysisWarning, match="no events"):
        assert jp.constancy_test(two_windows({**EVENTS, "A": [0, 190]})).reject.tolist() == [True, False, True]


def test_constancy_needs_an_arm_in_two_windows():
    with pytest.raises(jp.InputError, match="more than one window"):
        jp.constancy_test(as_trial(platform(schedule={"A": [1], "B": [2]})), 10)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_influence_function():
    trial = as_trial(platform(per_cell=300))
    rr, again = jp.relative_risk(trial, 10), jp.bootstrap(lambda t: jp.relative_risk(t, 10), trial, 1500)
    np.testing.assert_array_equal(again.value, rr.value)
    np.testing.assert_allclose(again.covariance, rr.covariance, atol=0.1 * rr.covariance.max())


@pytest.mark.slow
def test_the_bootstrap_serves_a_median_and_respects_clusters():
    def median(P):
        order = jnp.argsort(P["y"])
        return P["y"][order][jnp.argmax(jnp.cumsum(P.weights[order]) >= 0.5)]

    y = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    twins = pd.DataFrame({"y": y.repeat(4), "home": np.arange(400).repeat(4)})
    for cluster, size in ((None, 1600), ("home", 400)):
        found = jp.bootstrap(median, jp.Measure.from_frame(twins, cluster=cluster), 800)
        assert found.std_error[0] == pytest.approx((np.pi / 2 / size) ** 0.5, rel=0.1)


def test_few_clusters_warn(frame):
    with pytest.warns(jp.AnalysisWarning, match="fewer than 30 clusters"):
        jp.relative_risk(as_trial(frame.assign(site=frame.index % 7), cluster="site"), 10)
