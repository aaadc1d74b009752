import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxplat as jp
from tests.closed_form import curve_and_xi
from tests.trials_for_tests import quietly


def measure(time, event, **options):
    return jp.Measure.from_frame(pd.DataFrame({"time": time, "event": event}), **options)


def test_ties_worked_by_hand():
    # At risk 7, 5, 2 at times 0, 2, 5, with 1, 2, 1 events; those censored at a time are at risk at it.
    P = measure([5, 2, 0, 2, 0, 2, 5], [0, 0, 0, 1, 1, 1, 1])
    times = [0, 1.9, 2, 5, 9]
    hazard = np.cumsum([1 / 7, 0, 2 / 5, 1 / 2, 0])
    np.testing.assert_allclose(jp.survival(P, times), [6 / 7, 6 / 7, 18 / 35, 9 / 35, 9 / 35], rtol=1e-14)
    np.testing.assert_allclose(jp.cumulative_hazard(P, times), hazard, rtol=1e-14)
    np.testing.assert_allclose(jp.risk(P, times, curve="nelson-aalen"), 1 - np.exp(-hazard), rtol=1e-14)
    assert jp.restricted_mean(P, 6) == pytest.approx(2 * 6 / 7 + 3 * 18 / 35 + 9 / 35)


def test_colon_matches_lifelines(colon):
    lifelines = pytest.importorskip("lifelines")
    P, times = measure(colon.time, colon.status), [365, 1000, 1826, 2500]
    fit = lifelines.KaplanMeierFitter().fit(colon.time, colon.status)
    hazard = lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False).fit(colon.time, colon.status)
    result = jp.estimate(lambda P: jp.survival(P, times), P)
    greenwood = fit._cumulative_sq_.asof(times) ** 0.5 * fit.predict(times)
    np.testing.assert_allclose(result.value, fit.predict(times), rtol=1e-12)
    np.testing.assert_allclose(result.std_error, greenwood, rtol=1e-10)
    np.testing.assert_allclose(jp.cumulative_hazard(P, times), hazard.predict(times), rtol=1e-12)


@pytest.mark.parametrize("curve", ["kaplan-meier", "nelson-aalen"])
@given(st.lists(st.tuples(st.integers(0, 4), st.booleans(), st.integers(1, 4)), min_size=6, max_size=6))
def test_weighted_ties_match_the_closed_form(curve, rows):
    table = pd.DataFrame(rows, columns=["time", "event", "n"])
    long = table.loc[table.index.repeat(table.n)]
    survival, xi = curve_and_xi(long.time.to_numpy(), long.event.to_numpy(), np.arange(5), len(long), curve)
    with quietly():
        result = jp.estimate(lambda P: jp.survival(P, np.arange(5), curve), jp.Measure.from_frame(table, counts="n"))
    np.testing.assert_allclose(result.value, survival, atol=1e-14)
    np.testing.assert_allclose(result.influence[long.index], xi, atol=1e-12)


def test_a_tiny_risk_keeps_its_precision():
    table = pd.DataFrame({"time": [1, 2], "event": [1, 0], "n": [1, 10**13 - 1]})
    assert jp.risk(jp.Measure.from_frame(table, counts="n"), 1) == pytest.approx(1e-13, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("P", "t", "message"),
    [
        (measure([1, 2], [1, 2]), 1, "holds 1, 2"),
        (measure([1, 2], [0.5, 1]), 1, "whole-number"),
        (measure([1, 2], ["yes", "no"]), 1, "holds labels"),
        (measure([-1, np.nan], [1, 0]), 1, "missing, negative or infinite in 2"),
        (measure([1, 2], [1, 0]), -1, "0 or more"),
        (jp.Measure.from_frame(pd.DataFrame({"day": [1]})), 1, "no column 'time'"),
    ],
)
def test_bad_follow_up(P, t, message):
    with pytest.raises(jp.InputError, match=message):
        jp.survival(P, t)
