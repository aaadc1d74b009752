from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxplat as jp
from jaxplat.compute.normal.across_looks import next_boundary
from jaxplat.monitoring.after_stopping import stagewise_drifts, stagewise_tail
from jaxplat.monitoring.step import canonical
from tests.trials_for_tests import quietly


def test_against_gsdesign(reference):
    table = pd.read_csv(reference / "expected" / "boundaries.csv")
    for (name, gamma, _, futility), rows in table.groupby(["spending", "gamma", "fractions", "futility"], dropna=False):
        spending = {"obf": jp.spending.obrien_fleming, "pocock": jp.spending.pocock}.get(
            name
        ) or jp.spending.hwang_shih_decani(gamma)
        found = jp.boundaries(
            rows.fraction, efficacy=spending, futility=None if futility == "none" else spending, power=0.9
        )
        np.testing.assert_allclose(found.efficacy, rows.z_efficacy, atol=1e-4)
        np.testing.assert_allclose(found.futility, rows.z_futility.fillna(-np.inf), atol=1e-4)
        assert found.inflation == pytest.approx(rows.inflation.iloc[0], abs=1e-4)


def test_after_stopping_against_rpact(reference):
    for _, rows in pd.read_csv(reference / "expected" / "after-stopping.csv").groupby("example"):
        x = dict(zip(rows.quantity, rows.value, strict=True))
        look = int(x["stopped_at"])
        z, events = (x.get(f"{name}{look}", x.get(name)) for name in ("z", "events"))
        correlation = canonical(np.array([x[f"fraction{k + 1}"] for k in range(look)]))
        earlier = np.array([x[f"critical_z{k + 1}"] for k in range(look - 1)])
        assert stagewise_tail(earlier, z, correlation, np.zeros(look)) == pytest.approx(
            x["stagewise_p_one_sided"], abs=2e-5
        )
        ratios = np.exp(-stagewise_drifts(earlier, z, correlation, correlation[-1], 0.025) * 2 / events**0.5)
        np.testing.assert_allclose(
            ratios, [x["median_unbiased_hr"], x["stagewise_upper_95"], x["stagewise_lower_95"]], atol=2e-4
        )


@given(st.floats(0.1, 0.6), st.floats(0.65, 0.98), st.floats(-5, 2))
def test_both_solvers_spend_alpha(first, second, gamma):
    fractions = np.array([first, second, 1])
    found, correlation = jp.boundaries(fractions, efficacy=jp.spending.hwang_shih_decani(gamma)), canonical(fractions)
    assert 1 - stats.multivariate_normal(cov=correlation, seed=1).cdf(found.efficacy) == pytest.approx(0.025, abs=5e-5)
    last = next_boundary(correlation, np.append(found.efficacy[:2], np.inf), 2, 0.025)
    assert 1 - stats.multivariate_normal(cov=correlation, seed=1).cdf([*found.efficacy[:2], last]) == pytest.approx(
        0.025, abs=3e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": [200, 100]}, "out of order"),
        ({"events": [100, 200], "futility": [3.5]}, "boundaries cross at look 1"),
        ({"events": [100, 200], "futility": [0, 0]}, "1 numbers"),
        ({"events": [100, 200], "futility": jp.spending.pocock}, "power="),
        ({"events": [100, 200], "efficacy": lambda t, alpha: alpha * (1 - t)}, "must rise"),
        ({"events": [100], "dates": [3]}, "not with events and dates"),
        ({"events": [100.5]}, "whole number"),
    ],
)
def test_bad_rules(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Monitoring(jp.log_rank, **options)


def boundaries_at(counts, rule, final=True):
    """Those of looks held at these counts, in data that never cross them."""
    days = np.arange(1.0, 401)
    frame = pd.DataFrame({"arm": ["A", "c"] * 200, "entry": days, "y": [1.0, 1.0, 2.0, 2.0] * 100})
    trial = jp.Trial.from_frame(frame, arm="arm", control="c", outcome="y", entry="entry", delay=0)
    with quietly():
        return jp.monitor(trial, rule, dates=counts, final={"A": counts[-1]} if final else False).to_frame().efficacy


def at_participants(counts, **options):
    return jp.Monitoring(jp.mean_difference, participants=counts, better="higher", **options)


def test_looks_at_unplanned_times_against_gsdesign():
    table = pd.read_csv(Path(__file__).parent / "gsdesign" / "unplanned_looks.csv")
    spending = {
        "sfLDOF": jp.spending.obrien_fleming,
        "sfLDPocock": jp.spending.pocock,
        "sfHSD": jp.spending.hwang_shih_decani(-2),
    }
    assert table.schedule.nunique() == 50
    for (_, name), rows in table.groupby(["schedule", "spending"]):
        found = boundaries_at(rows.events.tolist(), at_participants([100, 200, 300], efficacy=spending[name]))
        np.testing.assert_allclose(found, rows.efficacy, atol=2e-6)


def test_a_last_look_that_comes_early():
    rule = at_participants([100, 200, 300], efficacy=jp.spending.pocock)
    np.testing.assert_allclose(boundaries_at([100, 131], rule), [2.2794, 2.0268], atol=1e-4)
    assert boundaries_at([100, 131], rule.replace(last_look="planned"))[1] == rule.boundaries.efficacy[-1]


def test_a_last_look_with_no_new_data_is_the_one_before_with_all_of_alpha():
    rule = at_participants([100, 200], efficacy=jp.spending.pocock)
    np.testing.assert_allclose(boundaries_at([100, 100.5], rule), [rule.boundaries.efficacy[0], 1.959964], atol=1e-6)


def test_lists_give_the_entries_of_the_latest_count_reached():
    rule = at_participants([50, 100, 150, 200], efficacy=[4, 3.5, 3, 2])
    assert boundaries_at([120, 130, 140], rule).tolist() == [3.5, 3, 2]
    with pytest.raises(jp.InputError, match="no entry left"):
        boundaries_at([120, 130, 140], rule, final=False)


@pytest.mark.parametrize(
    ("look", "z", "powers"),
    [(1, 1.2, [0.88129, 0.05882, 0.54750, 0.52777]), (2, 1.9, [0.88269, 0.22212, 0.71852, 0.68164])],
)
def test_conditional_power(look, z, powers):
    planned = jp.boundaries([1 / 3, 2 / 3, 1])
    found = [planned.conditional_power(look, z, drift) for drift in (3.38372, 0, "trend", "predictive")]
    np.testing.assert_allclose(found, powers, atol=2e-5)
