"""Results that could be wrong with no warning."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxplat as jp
from tests.designs_for_tests import binary, small
from tests.trials_for_tests import binary as table
from tests.trials_for_tests import quietly

CASES = Path(__file__).parents[1] / "cases"
ROLES = {"arm": "arm", "control": "placebo", "time": "time", "event": "event"}


def one_arm(rate, hazard_ratio, per_arm=500, **fields):
    windows = [{"end": 1, "per_arm": per_arm}]
    return jp.Design(arms={"A": hazard_ratio}, strata={"all": {"rate": rate}}, windows=windows, **{"cut": 30, **fields})


class Settings:
    _cut = 1.0

    @staticmethod
    def cut():
        return SCALE


SCALE = 1.0


def imported():
    import math

    return math.tau


@pytest.mark.parametrize(
    ("read", "change"),
    [
        (lambda: Settings._cut, lambda patch, x: patch.setattr(Settings, "_cut", x)),
        (lambda: Settings.cut(), lambda patch, x: patch.setitem(globals(), "SCALE", x)),
        (imported, lambda patch, x: patch.setattr("math.tau", x)),
    ],
)
def test_a_changed_global_gives_the_new_answer(read, change, monkeypatch):
    design = binary({"A": 0.5})

    def scaled_risk(P):
        return read() * P.mean(P["event"])

    def analysis(trial):
        return jp.compare(trial, scaled_estimand)

    def scaled_estimand(arm, t):
        return scaled_risk(arm.measure)

    def answers(value):
        change(monkeypatch, value)
        trial, study = design.sample(), jp.simulate(design, analysis, 4)
        results = [jp.estimate(scaled_risk, trial.measure()), analysis(trial), jp.expected(design, analysis)["result"]]
        return np.concatenate([*(np.ravel(x.value) for x in (*results, study["result"])), study.summary().truth])

    np.testing.assert_allclose(answers(3.0) * 2.5, answers(7.5), rtol=1e-12)


def median_by_interpolation(P):
    grid = np.linspace(0, 12, 201)
    return jnp.interp(0.1, jp.risk(P, grid), grid)


def warns(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jp.AnalysisWarning)
        function()
    return " ".join(str(warning.message) for warning in caught)


def share_warned(design, function, words, trials):
    return np.mean([words in warns(lambda i=i: function(design.sample(1, i))) for i in range(trials)])


def test_a_quantile_by_interpolation_is_not_trusted():
    def quantiles(trial):
        return jp.compare(trial, lambda arm, t: median_by_interpolation(arm.measure.given(active=False)), times=12)

    assert share_warned(one_arm(0.03, 0.6), quantiles, "bootstrap", 30) >= 0.9


def test_a_kink_within_sampling_error_is_flagged():
    def smallest(trial):
        return jp.relative_risk(trial).transform(jnp.min)

    assert share_warned(binary({"A": 0.5, "B": 0.5, "C": 0.5}), smallest, "kink", 50) >= 0.9
    assert share_warned(binary({"A": 0.2, "B": 1.0, "C": 1.0}, per_arm=5000), smallest, "kink", 50) == 0


def test_an_estimand_must_not_depend_on_how_atoms_are_split():
    P = jp.Measure.from_frame(pd.DataFrame({"y": np.random.default_rng(0).normal(size=50)}))
    with pytest.raises(jp.InputError, match=r"(?i)split"):
        jp.estimate(lambda P: (P.weights**2 * P["y"]).sum() / (P.weights**2).sum(), P)


def test_limits_stay_in_the_range_of_the_quantity():
    with quietly():
        trial = jp.read_trial(CASES / "clean.csv", **ROLES)
        risk, difference = jp.adjusted_risk(trial, 10), jp.risk_difference(trial, 10)
        risks, logit = risk.to_frame(), risk.to_frame(scale="logit")
        assert (risks.lower.min(), risks.upper.max(), difference.to_frame().lower[0]) == (0, 1, -1)
    half = stats.norm.ppf(0.975) * risk.std_error / (risk.value * (1 - risk.value))
    np.testing.assert_allclose(logit.lower, 1 / (1 + (1 / risk.value - 1) * np.exp(half)))
    assert "cut" in warns(lambda: jp.risk_difference(trial, 10).to_frame())


@pytest.mark.parametrize("rate", [0.05, 3, 50, 1e5])
def test_the_quadrature_follows_the_hazard(rate):
    with quietly():
        plan = jp.expected(one_arm(rate, 0.5), lambda trial: jp.restricted_mean_difference(trial, 6))
    exact = -np.expm1(-3 * rate) / (rate / 2) + np.expm1(-6 * rate) / rate
    assert plan["result"].value[0] == pytest.approx(exact, rel=1e-3)


def test_a_target_that_cannot_be_reached():
    design = jp.Design.from_toml(CASES / "unreachable.toml")
    for times in (3, 20):
        with pytest.warns(jp.AnalysisWarning, match="only 166.7"):
            plan = jp.expected(design, lambda trial, times=times: jp.relative_risk(trial, times))
        assert plan.events == pytest.approx(200 / 2 + 200 / 3, abs=0.03)
    for run in (design.sample, lambda: jp.simulate(design, lambda trial: trial.event.sum(), 4)):
        with pytest.warns(jp.AnalysisWarning, match="aims at 390"):
            run()
    assert design.replace(target_events=150).notes == ()


def test_the_bootstrap_is_right_at_any_count_and_under_any_setting():
    trial = table({"A": 2e7, "control": 4e7}, 1e8)
    found = jp.bootstrap(jp.relative_risk, trial, replicates=2000, seed=1)
    assert found.std_error == pytest.approx(jp.relative_risk(trial).std_error, rel=0.05)
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        assert jp.bootstrap(jp.relative_risk, trial, replicates=2000, seed=1).std_error == found.std_error


@pytest.mark.parametrize("contrast", ["difference", "ratio", lambda r1, r2: jnp.sqrt(r1) - jnp.sqrt(r2)])
@pytest.mark.slow
def test_the_smallest_margin_of_the_likelihood_ratio_test(contrast):
    covariance = np.array([[4e-4, 1e-4], [1e-4, 9e-4]])

    def smallest(value):
        rr = jp.Estimate.from_moments(value, covariance, arms=["A", "B"])
        return jp.noninferiority(rr, "A", 1.1, method="likelihood-ratio", contrast=contrast).smallest_margin[0]

    # It is the contrast's largest value on the confidence ellipse.
    angle, values = np.linspace(0, 2 * np.pi, 200_001), np.array([[0.3, 0.7], [0.6, 0.5]])
    edge = np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)] * stats.chi2.isf(0.025, 2) ** 0.5
    theta = {"difference": np.subtract, "ratio": np.divide}.get(contrast, lambda a, b: a**0.5 - b**0.5)
    exact = [theta(*(value[:, None] + edge)).max() for value in values]
    np.testing.assert_allclose([smallest(value) for value in values], exact, rtol=1e-7)
    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(jax.vmap(smallest))(values), exact, rtol=1e-7)


def test_a_seed_gives_the_same_trial_on_every_release_of_jax():
    """The saved study was drawn by release 0.1.0, under jax 0.10.2."""
    saved = jp.Study.load(Path(__file__).parents[1] / "simulation/format_1/study.npz")
    np.testing.assert_allclose(jp.relative_risk(small().sample(1, 5), [3, 6]).value, saved["rr"].value[5], rtol=1e-10)
