import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxplat as jp
from jaxplat.compute import compilation
from jaxplat.inference.noninferiority import projected_gradient
from tests import exact_likelihood_ratio as exact
from tests.trials_for_tests import as_trial, quietly

VALUE = np.array([0.4, 0.45, 0.8])
COVARIANCE = np.array([[10, 4, 2], [4, 12, 3], [2, 3, 20]]) * 1e-4
RR = jp.Estimate.from_moments(VALUE, COVARIANCE, arms=list("ABC"))
Z = stats.norm.isf(0.025)
METHODS = ["intersection", "likelihood-ratio"]


def test_the_linear_test_by_hand():
    test = jp.noninferiority(RR, "A", [0.0, 0.1], 0.7, scale="linear")
    errors = np.sqrt([10e-4, 14e-4, 26e-4])
    z = np.array([[0.3, 0.05, 0.4], [0.3, 0.15, 0.5]]) / errors
    table = test.to_frame()
    assert list(table) == ["margin", "statistic", "p_value", "reject", "binding", "smallest_margin"]
    np.testing.assert_allclose(test.comparisons.statistic, z.ravel())
    np.testing.assert_allclose(table.p_value, stats.norm.sf(z.min(axis=1)))
    np.testing.assert_allclose(table.smallest_margin, -0.05 + Z * errors[1])
    assert (table.reject.tolist(), table.binding.tolist()) == ([False, True], ["B", "B"])


def test_thresholds_and_ratios_default_to_the_log_scale():
    z = jp.noninferiority(RR, "A", 1.2, 0.7, contrast="ratio").comparisons.statistic
    log = COVARIANCE / np.outer(VALUE, VALUE)
    assert z[0] == pytest.approx(np.log(0.7 / 0.4) / log[0, 0] ** 0.5)
    assert z[1] == pytest.approx(np.log(1.2 * 0.45 / 0.4) / (log[0, 0] + log[1, 1] - 2 * log[0, 1]) ** 0.5)
    for theta, margin in (("log-ratio", np.log(1.2)), (lambda a, b: jnp.log(a / b), np.log(1.2))):
        np.testing.assert_allclose(jp.noninferiority(RR, "A", margin, 0.7, contrast=theta).comparisons.statistic, z)


def test_higher_is_better_mirrors_lower():
    mirrored = jp.Estimate.from_moments(2 - VALUE, COVARIANCE, arms=list("ABC"))
    higher = jp.noninferiority(mirrored, "A", 0.1, 1.3, better="higher", scale="linear")
    np.testing.assert_allclose(higher.marginal_z, jp.noninferiority(RR, "A", 0.1, 0.7, scale="linear").marginal_z)


@pytest.mark.parametrize("method", METHODS)
def test_the_smallest_margin_is_where_the_decision_turns(method):
    edge = jp.noninferiority(RR, "B", 0.1, 0.7, method=method).smallest_margin[0]
    assert jp.noninferiority(RR, "B", [edge - 1e-6, edge + 1e-6], 0.7, method=method).reject.tolist() == [False, True]
    failing = jp.noninferiority(RR, "B", 0.3, 0.46, method=method).to_frame().iloc[0]
    assert (failing.smallest_margin, failing.binding, failing.reject) == (np.inf, "threshold", False)


def test_one_test_per_time_level_and_margin(frame):
    rr = jp.relative_risk(as_trial(frame), [5, 10], by="stratum")
    with quietly():
        table = jp.noninferiority(rr, "C", [0.2, 0.4]).to_frame()
        alone = jp.noninferiority(rr.sel(time=10, stratum="z0"), "C", 0.4)
    assert len(table) == 8
    assert table.query("time == 10 and stratum == 'z0' and margin == 0.4").statistic.item() == alone.statistic[0]


@given(st.integers(0, 10**6))
def test_the_likelihood_ratio_is_the_square_of_the_smallest_linear_z(seed):
    rng = np.random.default_rng(seed)
    rr = jp.Estimate.from_moments(rng.uniform(0.5, 0.8, 3), COVARIANCE * rng.uniform(0.1, 1), arms=list("ABC"))
    z = jp.noninferiority(rr, "A", 0.2, 0.9, scale="linear").statistic[0]
    test = jp.noninferiority(rr, "A", 0.2, 0.9, method="likelihood-ratio")
    assert test.statistic[0] == pytest.approx(max(z, 0) ** 2, abs=1e-8)
    assert test.p_value[0] == pytest.approx(stats.chi2.sf(max(z, 0) ** 2, 3))


@pytest.mark.parametrize(
    ("name", "arms", "better", "count"),
    [
        ("difference", 1, "lower", 20),
        ("difference", 20, "lower", 40),
        ("ratio", 6, "higher", 40),
        ("log-ratio", 3, "lower", 40),
        ("roots", 3, "lower", 13),
        ("squares", 3, "higher", 8),
    ],
)
@pytest.mark.slow
def test_the_likelihood_ratio_matches_scipy_under_jit_and_vmap(name, arms, better, count):
    with quietly():
        error, truth, _ = exact.errors(name, arms, better, count, seed=arms)
    assert (error < 1e-6).all()
    assert (truth > 1).any()


@pytest.mark.slow
def test_at_a_cusp_the_solve_is_right_or_says_that_it_failed():
    """The square root's slope is infinite at 0, where rounding can keep the optimality condition from holding."""
    error, _, _ = exact.errors("roots", 8, "higher", 8, seed=8)
    assert np.isnan(error).sum() <= 1
    assert np.nanmax(error) < 1e-6


def test_the_intersection_test_under_jit_and_vmap():
    def test(value):
        return jp.noninferiority(jp.Estimate.from_moments(value, COVARIANCE, arms=list("ABC")), "A", 0.1, 0.7)

    values = np.stack([VALUE, VALUE[::-1]])
    with jax.enable_x64():
        table = jax.jit(jax.vmap(test))(values).to_frame()
    np.testing.assert_allclose(table.statistic, [test(value).statistic[0] for value in values])


def test_a_solve_that_does_not_converge_is_no_result(monkeypatch):
    monkeypatch.setattr(projected_gradient, "MOST_STEPS", 0)
    compilation.forget()
    try:
        with pytest.warns(jp.AnalysisWarning, match="did not converge"):
            test = jp.noninferiority(RR.sel(arm=["A", "B"]), "A", 0.4, method="likelihood-ratio")
    finally:
        compilation.forget()
    assert (np.isnan(test.statistic[0]), test.reject[0], test.converged[0]) == (True, False, False)


def test_a_singular_covariance_is_explained():
    twins = jp.Estimate.from_moments(VALUE, COVARIANCE[[0, 1, 1]][:, [0, 1, 1]], arms=list("ABC"))
    with pytest.warns(jp.AnalysisWarning, match="singular"):
        assert not jp.noninferiority(twins, "A", 0.2, 0.9, method="likelihood-ratio").reject.any()


@pytest.mark.parametrize("method", METHODS)
def test_a_nan_never_rejects(method):
    with quietly():
        rr = jp.Estimate.from_moments([0.1, 0.9, np.nan], COVARIANCE, arms=list("ABC"))
    with pytest.warns(jp.AnalysisWarning, match="arm 'C' has a NaN"):
        test = jp.noninferiority(rr, "A", 0.2, 0.9, method=method)
    assert not test.reject.any()
    assert "could not be tested" in test.conclusions()[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidate": "D"}, "no candidate arm 'D'"),
        ({"alpha": 0.5}, "alpha must be"),
        ({"alpha": 0}, "alpha must be"),
        ({"contrast": "ratio"}, "below 1.*1.2 for a ratio"),
        ({"margin": np.nan}, "finite"),
        ({"contrast": lambda a, b: b - a}, "cannot rank arms"),
        ({"contrast": lambda a, b: (a - b) ** 2}, "cannot rank arms"),
        ({"method": "wald"}, "no method"),
        ({"better": "less"}, "no choice of better"),
        ({"interval": "mover"}, "needs event counts"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.noninferiority(RR, **{"candidate": "A", "margin": 0.2, **options})


def test_check_contrast_says_where_a_contrast_fails():
    for name in ("difference", "ratio", "log-ratio"):
        check = jp.check_contrast(name)
        assert (check.partial_order, check.c4, len(check.failures)) == (True, True, 0)
    # The ratio of efficacies turns around where a vaccine does harm.
    check = jp.check_contrast(lambda a, b: (1 - b) / (1 - a))
    assert not check.partial_order
    assert (check.failures[["r1", "r2"]].max(axis=1) > 0.85).all()
    assert jp.check_contrast(lambda a, b: (1 - b) / (1 - a), grid=[0.1, 0.5, 0.9]).c4
    assert not jp.check_contrast(lambda a, b: a + b).c4
