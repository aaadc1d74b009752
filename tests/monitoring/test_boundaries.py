import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxplat as jp
from jaxplat.compute.normal.across_looks import next_boundary
from jaxplat.monitoring.look import canonical
from jaxplat.monitoring.report import stagewise_drifts, stagewise_tail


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
