"""Baseline columns, eligibility, probabilities and doubly robust risks."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxplat as jp
from tests.trials_for_tests import as_trial, assert_same, platform, quietly

COLON = ["age", "sex", "node4", "obstruct", "extent"]


def deaths(colon):
    return jp.Trial.from_frame(colon, time="time", event="status", arm="rx", control="Obs", baseline=COLON)


def assert_close(value, std_error, expected, expected_error, within=0.1):
    assert (np.abs(value - expected) < within * expected_error).all()
    np.testing.assert_allclose(std_error, expected_error, rtol=0.05)


def test_a_mean_against_anhecova_with_uncentred_columns(from_r, actg):
    dated = actg.assign(age=pd.Timestamp("1990-01-01") - pd.to_timedelta(actg.age * 365, "D"), wtkg=actg.wtkg + 1e6)
    found = jp.mean_difference(
        jp.Trial.from_frame(
            dated, arm="arms", control=0, outcome="cd420", baseline=["age", "wtkg", "karnof", "cd40", "cd80"]
        )
    )
    assert_close(found.value, found.std_error, *(from_r("ACTG175", "cd420 ANHECOVA", x) for x in ("difference", "se")))
    np.testing.assert_allclose(found.influence.T @ found.influence / len(actg) ** 2, found.covariance)
    assert (found.variance_removed > 0.3).all()


def test_a_hazard_ratio_and_the_log_rank_test_against_robincar(from_r, colon):
    trial, method = deaths(colon[colon.rx != "Lev"]), "Ye-Shao-Yi log-rank and marginal HR, unstratified, adjusted"
    hr = jp.hazard_ratio(trial)
    assert_close(
        np.log(hr.value), hr.std_error / hr.value, *(from_r("colon deaths", method, x)[1] for x in ("log_hr", "se"))
    )
    assert jp.log_rank(trial).statistic[0] == pytest.approx(-from_r("colon deaths", method, "z")[1], abs=0.1)


@pytest.mark.slow
def test_doubly_robust_risks_against_riskregression(from_r, colon):
    found = jp.risk_difference(deaths(colon), 1826, model=jp.models.cox())
    assert_close(
        found.value,
        found.std_error,
        *(from_r("colon deaths", "AIPTW risk at 1826 days", x) for x in ("difference", "se")),
    )


@pytest.mark.slow
def test_with_an_idle_column_a_doubly_robust_mean_is_kaplan_meiers_despite_ties():
    with quietly():
        trial = as_trial(platform(tied=True, schedule={"A": [1]}).assign(x=1.0), covariates=[], baseline="x")
    assert_same(
        jp.restricted_mean_difference(trial, 10, model=jp.models.cox()),
        jp.restricted_mean_difference(trial, 10, adjust=False),
        1e-7,
    )


@pytest.mark.parametrize("outcome", ["y", "y_b"])
def test_probabilities_against_robincid(from_r, reference, outcome):
    frame = pd.read_csv(reference / "data" / "robincid-example.csv").assign(window=lambda d: 10 * d.t + d.subtype)
    known = {f"trt.{i}": f"trt.{i}" for i in range(1, 5)}

    def estimate(**options):
        return jp.mean_difference(
            jp.Trial.from_frame(frame, arm="treatment", control="trt.1", outcome=outcome, window="window", **options)
        )

    def expected(method):
        return [from_r("RobinCID example", f"{outcome} {method}", x) for x in ("difference", "se")]

    found = estimate(probabilities=known)
    assert_close(found.value, found.std_error, *expected("SIPW, known probabilities"), within=1e-6)
    found = estimate(probabilities=known, baseline=["xc", "xb"])
    assert_close(found.value, found.std_error, *expected("SAIPW, known probabilities"), within=0.3)
    # With estimated probabilities the estimate is the poststratified one, and so is its standard error.
    found = estimate(probabilities="estimated")
    np.testing.assert_allclose(found.value, expected("SIPW, estimated probabilities")[0])
    assert_close(found.value, found.std_error, *expected("PS"))


def test_the_advice_against_drift_works_on_platcov(reference):
    frame = pd.read_csv(reference / "data" / "platcov.csv")
    roles = {
        "time": "day",
        "event": "cleared",
        "arm": "arm",
        "control": "No study drug",
        "window": "epoch",
        "covariates": "baseline_load",
    }
    with quietly():
        advice = " ".join(jp.relative_risk(jp.Trial.from_frame(frame, **roles), 7).notes)
        weighted = jp.relative_risk(jp.Trial.from_frame(frame, **roles, probabilities="estimated"), 7)
    assert 'probabilities="estimated"' in advice
    assert "adjust for the window" not in advice
    assert np.isfinite(weighted.std_error).sum() == 5


def test_an_arm_is_compared_with_the_controls_who_could_have_had_it(frame):
    frame["could"] = np.where((frame.arm == "B") | (frame.index % 3 > 0), "yes", "no")
    with quietly():
        trial = as_trial(frame, eligible={"B": "could"})
        found, alone = jp.relative_risk(trial, 10), jp.relative_risk(as_trial(frame[frame.could == "yes"]), 10)
        assert_same(jp.relative_risk(dataclasses.replace(trial, by_rows=True), 10), found)
    assert_same(found.sel(arm="B"), alone.sel(arm="B"))
    assert_same(found.sel(arm="A"), jp.relative_risk(as_trial(frame), 10).sel(arm="A"))
    with pytest.warns(jp.AnalysisWarning, match="open to different people"):
        assert (found.contrast("ratio", "A").flags & jp.Flag.DIFFERENT_POPULATIONS > 0).tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "gappy"}, "Missing values: 'gappy'"),
        ({"eligible": {"B": "no"}}, "arm that they could not get"),
        ({"eligible": {"B": "x"}}, "neither yes nor no"),
        ({"probabilities": dict.fromkeys(["control", "A", "B", "C"], "third")}, "do not sum to one"),
        ({"probabilities": dict.fromkeys(["control", "A", "B"], "third")}, "no column for 'C'"),
    ],
)
def test_bad_input(frame, options, message):
    with pytest.raises(jp.InputError, match=message):
        as_trial(
            frame.assign(x=frame.time + 2, gappy=frame.time.where(frame.index > 0), no=False, third=1 / 3), **options
        )


def test_idle_columns_are_noted_and_change_nothing(frame):
    frame["x"] = np.random.default_rng(0).normal(size=len(frame))
    with pytest.warns(jp.AnalysisWarning) as caught:
        trial = as_trial(frame.assign(twice=2 * frame.x + 1, same=7.0), baseline=["x", "twice", "same"])
    assert [("constant" in str(w.message), "collinear" in str(w.message)) for w in caught] == [
        (True, False),
        (False, True),
    ]
    assert_same(jp.relative_risk(trial, 10), jp.relative_risk(trial, 10, adjust=["stratum", "x"]), 1e-8)
    with pytest.warns(jp.AnalysisWarning, match="fewer than five events"):
        jp.relative_risk(trial, 0.6)


@pytest.mark.slow
def test_a_population_too_large_for_working_models_still_has_its_truth():
    def generate(key, arm, *_):
        x, onset = jax.random.uniform(key, (2, len(arm)))
        return {"time": -jnp.log1p(-onset) / jnp.where(arm == 0, 0.2, 0.1), "x": x}

    def analysis(trial):
        return jp.relative_risk(trial, 6, model=jp.models.cox())

    design = jp.Design(arms={"A": {}}, windows=[{"end": 1, "per_arm": 500}], cut=12, generate=generate, baseline=["x"])
    with quietly():
        assert analysis(design.population()).value[0] == pytest.approx(np.expm1(-0.6) / np.expm1(-1.2), abs=0.003)
    with pytest.raises(jp.InputError, match="too large for model="):
        jp.expected(design, analysis)
