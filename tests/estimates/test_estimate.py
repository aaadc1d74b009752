import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxplat as jp
from tests.trials_for_tests import as_trial, quietly

VALUE = np.array([0.4, 0.5, 0.8])
COVARIANCE = np.array([[0.010, 0.004, 0.002], [0.004, 0.012, 0.003], [0.002, 0.003, 0.020]])
RR = jp.Estimate.from_moments(VALUE, COVARIANCE, arms=["A", "B", "C"], scale="log")


def test_intervals_on_both_scales():
    half = stats.norm.ppf(0.95) * np.sqrt(np.diag(COVARIANCE))
    assert list(RR.to_frame()) == ["arm", "estimate", "std_error", "lower", "upper"]
    np.testing.assert_allclose(RR.to_frame(0.9, "linear").lower, VALUE - half)
    np.testing.assert_allclose(RR.to_frame(0.9).upper, VALUE * np.exp(half / VALUE))


@pytest.mark.parametrize(
    ("theta", "value", "gradient", "z"),
    [
        ("difference", -0.1, [1, -1], lambda se: -0.1 / se),
        ("ratio", 0.8, [2, -1.6], lambda se: np.log(0.8) / (se / 0.8)),
        ("log-ratio", np.log(0.8), [2.5, -2], lambda se: np.log(0.8) / se),
        (lambda a, b: (1 - b) / (1 - a), 5 / 6, [0.5 / 0.36, -1 / 0.6], lambda se: (5 / 6 - 1) / se),
    ],
)
def test_contrasts_by_hand(theta, value, gradient, z):
    with quietly():
        row = RR.contrast(theta, "A", "B").to_frame().iloc[0]
    std_error = np.sqrt(gradient @ COVARIANCE[:2, :2] @ gradient)
    assert [row.estimate, row.std_error] == pytest.approx([value, std_error])
    assert row.p_value == pytest.approx(2 * stats.norm.sf(abs(z(std_error))))


def test_a_contrast_with_no_neutral_value_has_no_p_value():
    with quietly():
        assert "p_value" not in RR.contrast(lambda a, b: a - 2 * b, "A").to_frame()


def test_influence_follows_selection_contrast_and_transform(frame):
    rr = jp.relative_risk(as_trial(frame), [5, 10])
    derived = rr.contrast("ratio", "B").sel(time=10).transform(jnp.log)
    log = rr.influence / rr.value
    assert derived.to_frame()[["arm", "versus", "time"]].values.tolist() == [["B", "A", 10], ["B", "C", 10]]
    np.testing.assert_allclose(derived.influence, log[:, [4]] - log[:, [3, 5]], atol=1e-11)
    np.testing.assert_allclose(derived.covariance, derived.influence.T @ derived.influence / len(frame) ** 2)
    assert len(rr.pairwise("difference").value) == 6


@pytest.mark.parametrize("theta", ["difference", "log-ratio", lambda a, b: a**2 - b**2])
def test_a_contrast_that_is_zero_for_equal_arms_has_no_log_scale(theta):
    with quietly(), pytest.raises(jp.InputError, match="has no log scale"):
        RR.contrast(theta, "C").to_frame(scale="log")


def test_efficacy_mirrors_the_relative_risk():
    table, efficacy = RR.to_frame(), RR.efficacy().to_frame()
    np.testing.assert_allclose(efficacy[["estimate", "lower", "upper"]], 1 - table[["estimate", "upper", "lower"]])


def test_an_undefined_arm_spoils_only_what_depends_on_it():
    with pytest.warns(jp.AnalysisWarning, match="arm 'C'"):
        rr = jp.Estimate.from_moments([0.4, 0.5, np.nan], COVARIANCE, arms=["A", "B", "C"])
    for derived in (rr.contrast("ratio", "A"), rr.transform(jnp.log)):
        assert np.isfinite(derived.std_error[:-1]).all()
        assert np.isnan(derived.std_error[-1])
        assert len(derived.notes) == 1
    assert rr.sel(arm=["A", "B"]).notes == ()


def test_a_flat_contrast_warns():
    with pytest.warns(jp.AnalysisWarning, match="derivative is zero"):
        table = RR.contrast(lambda a, b: jnp.sign(a - b), "A").to_frame()
    assert table[["lower", "upper", "p_value"]].isna().all(axis=None)


def test_estimates_pass_through_vmap():
    def contrast(value):
        return jp.Estimate.from_moments(value, COVARIANCE, arms=list("ABC")).contrast(lambda a, b: a / b, "A")

    with jax.enable_x64():
        table = jax.jit(jax.vmap(contrast))(np.stack([VALUE, 2 * VALUE])).to_frame()
    assert table.replicate.tolist() == [0, 0, 1, 1]
    np.testing.assert_allclose(table.std_error, np.outer([1, 0.5], RR.contrast("ratio", "A").std_error).ravel())


def test_displays_keep_labels_as_text():
    rr = jp.Estimate.from_moments(VALUE, COVARIANCE, arms=["<b>x</b>", "\x1b[31m", "C"])
    assert "<b>x" not in rr._repr_html_()
    assert "&lt;b&gt;x" in rr._repr_html_()
    assert "\x1b" not in repr(rr)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RR.sel(arm="D"), "no arm 'D'"),
        (lambda: RR.sel(time=3), "no label column 'time'"),
        (lambda: RR.contrast("odds", "A"), "no contrast 'odds'"),
        (lambda: RR.contrast("ratio", "A", "A"), "with itself"),
        (lambda: RR.to_frame(level=95), "between 0 and 1"),
        (lambda: RR.to_frame(scale="logit"), "no scale"),
        (lambda: RR.influence, "no influence"),
        (lambda: jp.Estimate.from_moments([1, 2], [[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda: jp.Estimate.from_moments([1, 2], [1, 1]), "k by k"),
        (lambda: jp.Estimate.from_moments([1, 2], np.eye(2), arms=["A", "A"]), "different labels"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
