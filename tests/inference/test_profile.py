import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxplat as jp
from tests.trials_for_tests import as_trial, binary, quietly

pytestmark = pytest.mark.xdist_group("profile")
G = np.array([0.30, 0.34, 0.45, 0.60])
WORKED = jp.Estimate.from_moments(G, np.diag([0.0016, 0.0020, 0.0028, 0.0042]) + 0.004 * np.outer(G, G))


def pair(r1, r2, s1=0.2, s2=0.15, rho=0.3):
    spread = np.array([r1 * s1, r2 * s2])
    return jp.Estimate.from_moments([r1, r2], np.outer(spread, spread) * [[1, rho], [rho, 1]], scale="log")


def by_brute_force(theta, r1, r2, s1, s2, rho, z):
    angle = np.linspace(0, 2 * np.pi, 400_001)
    x, y = z * np.cos(angle), z * (rho * np.cos(angle) + np.sqrt(1 - rho**2) * np.sin(angle))
    values = theta(r1 * np.exp(s1 * x), r2 * np.exp(s2 * y))
    return values.min(), values.max()


@pytest.mark.parametrize(
    ("theta", "limits"),
    [
        ("difference", [-0.163439, 0.078888]),
        ("ratio", [0.611249, 1.273699]),
        (jp.contrasts.efficacy_ratio, [0.775895, 1.126119]),
    ],
)
def test_the_worked_profile_limits(theta, limits):
    row = WORKED.contrast(theta, 1, 2).to_frame(interval="profile").iloc[0]
    assert [row.lower, row.upper] == pytest.approx(limits, abs=1e-6)
    assert row.p_value == pytest.approx(WORKED.contrast("log-ratio", 1, 2).to_frame().p_value[0])


def test_the_worked_case_of_many_arms():
    versus = WORKED.versus_best("ratio").to_frame()
    np.testing.assert_allclose(
        versus[["estimate", "lower", "upper"]].iloc[[0, 3]], [[0.882, 0.570, 1.274], [2, 1.333, 2.8]], atol=0.002
    )
    assert versus.best_rival.tolist() == [2, 1, 1, 1]
    ranks = jp.ranks(WORKED)
    assert (ranks.lower.tolist(), ranks.upper.tolist()) == ([1, 1, 1, 3], [3, 3, 4, 4])
    np.testing.assert_allclose(ranks.probability_best, [0.746, 0.25, 0.004, 0], atol=0.002)
    best = jp.winner(WORKED).to_frame().iloc[0]
    assert [best.arm, best.estimate, best.lower, best.upper] == pytest.approx([1, 0.313, 0.224, 0.471], abs=0.002)
    for result in (ranks, jp.winner(WORKED), WORKED.versus_best()):
        assert result.plot().has_data()


def test_higher_is_the_mirror_of_lower():
    inverse = jp.Estimate.from_moments(1 / G, WORKED.covariance / np.outer(G, G) ** 2)
    np.testing.assert_allclose(1 / jp.winner(inverse, better="higher").upper, jp.winner(WORKED).lower)
    np.testing.assert_array_equal(jp.ranks(inverse, better="higher").upper, jp.ranks(WORKED).upper)
    np.testing.assert_allclose(1 / inverse.versus_best(better="higher").upper, WORKED.versus_best().lower, rtol=2e-3)


@given(
    *[st.floats(0.15, 0.9)] * 2,
    *[st.floats(0.05, 0.4)] * 2,
    st.floats(-0.5, 0.95),
    st.floats(0.3, 3),
    st.floats(0.01, 0.4),
)
def test_an_increasing_function_of_a_kinked_contrast_changes_nothing(r1, r2, s1, s2, rho, bend, margin):
    def kinked(a, b):
        return jnp.minimum(a - b, 0.3 * jnp.log(a / b))

    def test(power, margin):
        held = np.array([power, 1.0])

        def increasing(x):
            return jnp.sinh(jnp.asarray(held)[0] * x) + x

        with jax.enable_x64():
            margin = float(increasing(margin))
        contrast = jp.Contrast(lambda a, b: increasing(kinked(a, b)))
        return jp.noninferiority(pair(r1, r2, s1, s2, rho), 1, margin, contrast=contrast, superiority=True)

    plain = test(0.0, margin)
    assert test(bend, margin).statistic[0] == pytest.approx(plain.statistic[0], abs=1e-6)
    upper = by_brute_force(lambda a, b: np.minimum(a - b, 0.3 * np.log(a / b)), r1, r2, s1, s2, rho, 1.9599639845)[1]
    assert plain.smallest_margin[0] == pytest.approx(upper, abs=2e-5)
    assert plain.reject[0] == (margin > plain.smallest_margin[0])
    assert test(0.0, plain.smallest_margin[0]).statistic[0] == pytest.approx(1.959964, abs=1e-6)


def test_a_contrast_that_ranks_nothing_has_its_extreme_inside():
    with quietly():
        row = pair(0.3, 0.34).contrast(jp.Contrast(lambda a, b: jnp.abs(a - b)), 1).to_frame().iloc[0]
    assert row.lower == pytest.approx(0, abs=1e-8)
    assert row.upper == pytest.approx(
        by_brute_force(lambda a, b: abs(a - b), 0.3, 0.34, 0.2, 0.15, 0.3, 1.9599639845)[1]
    )
    assert row.p_value == pytest.approx(pair(0.3, 0.34).contrast("ratio", 1).to_frame().p_value[0])


def test_a_rival_with_no_efficacy_blocks_no_test():
    with pytest.warns(jp.AnalysisWarning, match="outside the contrast's domain"):
        test = jp.noninferiority(pair(0.4, 1.05), 1, tolerance=(0.45, 0.3), contrast=jp.contrasts.efficacy_ratio)
    assert test.reject[0]
    assert test.rows.labels == ((pytest.approx(0.7 / 0.55),),)
    assert pair(0.9, 0.5).contrast("efficacy-ratio", 1).to_frame().upper[0] == np.inf


def test_a_plain_function_is_told_when_its_form_matters():
    with pytest.warns(jp.AnalysisWarning, match="depend on how it is written"):
        wald = jp.noninferiority(pair(0.3, 0.4, 0.4), 1, 1.5, contrast=lambda a, b: a / b)
    assert wald.statistic[0] > 1.4 * jp.noninferiority(pair(0.3, 0.4, 0.4), 1, 1.5, contrast="ratio").statistic[0]


def test_an_arm_with_no_events_gets_limits():
    with quietly():
        rr = jp.relative_risk(binary({"A": 0, "B": 12, "control": 40}, 2000))
        ratio = rr.contrast("ratio", "A")
        assert jp.winner(rr).arm.tolist() == ["A"]
    row = ratio.to_frame(interval="profile").iloc[0]
    assert ratio.flags[0] & jp.Flag.NO_ARM_EVENTS
    assert (row.estimate, row.lower) == (0, 0)
    assert row.upper == pytest.approx(0.36, abs=0.06)  # The exact conditional limit is 0.36.


def test_margins():
    assert jp.noninferiority(WORKED, 1, -0.01, superiority=True).statistic[0] == pytest.approx(0.03 / 0.0600533, 1e-5)
    assert jp.noninferiority(WORKED, 4, tolerance=(0.3, 0.45), better="higher").rows.labels == ((0.15,),)
    for options, message in [
        ({"margin": -0.05}, "superiority=True"),
        ({"tolerance": (0.3, 0.45)}, "worst acceptable"),
        ({}, "either margin="),
        ({"tolerance": 0.4}, "pair of estimates"),
        ({"tolerance": (1.0, 0.3), "contrast": jp.contrasts.efficacy_ratio}, "no finite value"),
        ({"margin": 1.2, "contrast": lambda a, b: (1 - b) / (1 - a)}, "give jp.Contrast that domain"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            jp.noninferiority(WORKED, 1, **options)


@pytest.mark.slow
def test_the_statistic_has_the_derivative_of_its_finite_differences_even_at_a_kink():
    def statistic(x):
        contrast = jp.Contrast(lambda a, b: jnp.minimum(a - b, x[0] * jnp.log(a / b)))
        return jp.noninferiority(pair(0.3, 0.34), 1, x[1], contrast=contrast).statistic[0]

    at, compiled = np.array([0.37, 0.15]), jax.jit(jax.value_and_grad(statistic))
    with jax.enable_x64():
        slopes = np.asarray(compiled(at)[1])
        differences = [(compiled(at + step)[0] - compiled(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(slopes, differences, rtol=1e-3)
    assert abs(slopes[0]) > 0.1


def test_a_contrast_over_time_keeps_the_arms(frame):
    rr = jp.relative_risk(as_trial(frame), [5, 10])
    waning = rr.contrast("ratio", 10, 5, over="time")
    assert waning.rows.names == ("arm", "time", "versus_time")
    np.testing.assert_allclose(waning.covariance, rr.transform(lambda r: r[3:] / r[:3]).covariance)
    assert len(jp.noninferiority(waning, "A", 1.5, contrast="ratio").rows) == 1
