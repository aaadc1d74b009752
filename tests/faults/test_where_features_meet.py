"""Two features that are each right alone, and could be wrong together with no warning."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxplat as jp
from tests.designs_for_tests import binary, small
from tests.trials_for_tests import as_trial, platform, quietly
from tests.trials_for_tests import binary as table

CASES = Path(__file__).parents[1] / "cases"
RATIO = jp.Contrast(lambda a, b: a / b)
SCALE = 1.0


def two_means(values, std_errors):
    return jp.Estimate.from_moments(values, np.diag(std_errors) ** 2, arms=["A", "B"], scale="linear")


def test_a_ratio_is_tested_as_its_difference_though_the_ellipse_holds_its_pole():
    with quietly():
        test = jp.noninferiority(two_means([0.05, 0.08], [0.015, 0.022]), "A", margin=1, contrast=RATIO)
    assert abs(test.statistic[0]) == pytest.approx(0.03 / np.hypot(0.015, 0.022), abs=1e-4)


@pytest.mark.slow
def test_a_profile_test_of_a_ratio_of_means_holds_its_size():
    covariance = np.array([[2, 1], [1, 2]]) / 200
    draws = np.random.default_rng(1).multivariate_normal([0.5, 0.4], covariance, 1000)

    def rejects(value):
        means = jp.Estimate.from_moments(value, covariance, arms=["A", "B"], scale="linear")
        return jp.noninferiority(means, "A", 1.25, contrast="ratio", better="lower", interval="profile").reject

    with jax.enable_x64():
        assert 0.005 < np.mean(jax.jit(jax.vmap(rejects))(draws)) < 0.025 + 3 * 0.005


def test_a_ratio_whose_denominator_may_be_zero_has_infinite_limits():
    with pytest.warns(jp.AnalysisWarning, match="infinite"):
        frame = two_means([0.05, 0.03], [0.015, 0.022]).contrast(RATIO, "A").to_frame()
    assert (frame.lower[0], frame.upper[0]) == (-np.inf, np.inf)


def test_changing_an_array_afterwards_moves_no_result():
    w = np.array([1.0, 1.0])
    result = two_means([0.5, 0.8], [0.1, 0.1]).contrast(jp.Contrast(lambda a, b: jnp.dot(w, jnp.stack([a, -b]))), "A")
    w[0] = 5.0
    assert result.to_frame().upper[0] == pytest.approx(-0.3 + 1.959964 * np.hypot(0.1, 0.1), abs=1e-5)


def test_nothing_cached_holds_a_users_array():
    trial, w = as_trial(platform()), np.array([1.0, 1.0])
    before = jp.log_rank(trial, weight=lambda s: jnp.polyval(w, s)).statistic
    w[0], fresh = -1.0, np.array([1.0, 1.0])
    np.testing.assert_array_equal(jp.log_rank(trial, weight=lambda s: jnp.polyval(fresh, s)).statistic, before)


def scaled(x):
    return SCALE * x


def scaled_in_a_scan(x, _):
    return SCALE * x, None


def scaled_in_a_loop(_, x):
    return SCALE * x


@pytest.mark.parametrize(
    "through",
    [
        lambda x: jax.lax.cond(x > -1, scaled, scaled, x),
        lambda x: jax.lax.scan(scaled_in_a_scan, x, length=1)[0],
        lambda x: jax.lax.fori_loop(0, 1, scaled_in_a_loop, x),
    ],
    ids=["cond", "scan", "fori_loop"],
)
def test_a_global_read_in_a_branch_or_a_loop_is_read_again(through, monkeypatch):
    P = jp.Measure.from_frame(pd.DataFrame({"y": [1.0, 2.0, 6.0]}))
    for scale in (2.5, 4.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        assert jp.estimate(lambda P: through(P.mean(P["y"])), P).value == pytest.approx(3 * scale)


def with_a_callback(dtype):
    def scale():
        return dtype(SCALE)

    def estimand(arm):
        active, control = arm.standardize(lambda P: P.mean(P["event"]))
        shape = jax.ShapeDtypeStruct((), dtype)
        return (active - control) * jax.pure_callback(scale, shape, vmap_method="sequential")

    return lambda trial: jp.compare(trial, estimand)


def test_a_float64_callback_is_refused_with_the_cause():
    with pytest.raises(jp.InputError, match="callback that returns 64-bit numbers"):
        with_a_callback(np.float64)(table({"control": 30, "A": 10}, 100))


@pytest.mark.slow
def test_a_callbacks_true_value_is_not_kept(monkeypatch):
    analysis = with_a_callback(np.float32)
    for scale in (1.0, 3.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        study = jp.simulate(binary({"A": 0.5}), analysis, 4)
        assert study.summary("result").truth[0] == pytest.approx(-0.05 * scale)


@pytest.mark.slow
def test_the_bootstrap_does_not_share_random_numbers_with_a_sample():
    def generate(key, arm, window, stratum, entry):
        return {"outcome": jax.random.normal(key, arm.shape, jnp.float32)}

    trial = jp.Design(arms={"A": {}}, windows=[{"per_arm": 5000}], generate=generate).sample(0)
    resampled = jp.bootstrap(lambda P: P.mean(P["outcome"]), trial.measure(), replicates=200, seed=0)
    assert resampled.std_error[0] == pytest.approx(0.01, rel=0.15)


def with_a_strong_column():
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"arm": ["A", "control"] * 200, "x": random.normal(size=400)})
    frame["y"] = 2 * frame.x + random.normal(size=400)
    return jp.Trial.from_frame(frame, arm="arm", control="control", outcome="y", baseline="x")


def difference(P):
    return P.given(active=True).mean(P["outcome"]) - P.given(active=False).mean(P["outcome"])


def test_a_trials_measure_says_that_it_leaves_out_the_baseline_columns():
    trial = with_a_strong_column()
    with pytest.warns(jp.AnalysisWarning, match="baseline columns"):
        plain = jp.estimate(difference, trial.measure())
    adjusted, built_in = jp.estimate(difference, trial), jp.mean_difference(trial)
    np.testing.assert_allclose([adjusted.value, adjusted.std_error], [built_in.value, built_in.std_error], rtol=1e-9)
    assert plain.std_error > 2 * adjusted.std_error


def test_columns_that_a_cluster_shares_have_the_clusters_leverage():
    random, columns = np.random.default_rng(1), list("abcde")
    means = pd.DataFrame(random.normal(size=(40, 6)), columns=[*columns, "y"]).assign(arm=["A", "control"] * 20)
    people = means.loc[means.index.repeat(10)].reset_index(names="cluster")
    noise = pd.Series(random.normal(size=len(people)))
    people["y"] += noise - noise.groupby(people.cluster).transform("mean")
    roles = {"arm": "arm", "control": "control", "outcome": "y", "baseline": columns}
    ours = jp.mean_difference(jp.Trial.from_frame(people, **roles, cluster="cluster"))
    theirs = jp.mean_difference(jp.Trial.from_frame(means, **roles))
    np.testing.assert_allclose([ours.value, ours.std_error], [theirs.value, theirs.std_error], rtol=1e-9)


def test_efrons_correction_with_weights_is_that_of_coxph():
    roles = {"arm": "arm", "control": "c", "time": "time", "event": "event"}
    trial = jp.read_trial(CASES / "weighted_tie.csv", **roles, probabilities={"v": "pv", "c": "pc"})
    assert jp.hazard_ratio(trial).value[0] == pytest.approx(0.6327496, abs=1e-7)


@pytest.mark.parametrize("door", ["estimate", "compare"])
def test_a_users_relative_risk_with_no_events_names_the_cause_and_the_way_out(door):
    def ratio(P):
        return P.given(active=True).mean(P["event"]) / P.given(active=False).mean(P["event"])

    trial = table({"control": 30, "A": 0}, 500)
    with quietly():
        of_arm = door == "compare"
        result = jp.compare(trial, lambda arm: ratio(arm.measure)) if of_arm else jp.estimate(ratio, trial.measure())
    (note,) = result.notes
    assert "no events" in note
    assert "ratio_of_risks=True" in note
    assert "median" not in note


@pytest.mark.parametrize("order", [jp.ranks, jp.winner, jp.best_arms, jp.Estimate.versus_best])
def test_ordering_arms_after_an_early_stop_is_flagged(order):
    design, rule = small(), jp.Monitoring(jp.log_rank, events=[180, 250])
    stopped = jp.hazard_ratio(design.sample(4, monitoring=rule))
    with pytest.warns(jp.AnalysisWarning, match="stopped early"):
        assert (order(stopped).flags & jp.Flag.AFTER_STOPPING).all()
    assert not (order(jp.hazard_ratio(design.sample(4))).flags & jp.Flag.AFTER_STOPPING).any()


def test_small_strata_are_flagged_wherever_the_standard_error_is_a_robust_one():
    frame, roles = pd.read_csv(CASES / "many_sites.csv"), {"arm": "arm", "control": "c", "time": "t", "event": "e"}
    pairs = jp.Trial.from_frame(frame, **roles, covariates="pair")
    with pytest.warns(jp.AnalysisWarning, match="fewer than 20 participants.*cluster="):
        assert jp.hazard_ratio(pairs).flags & jp.Flag.SMALL_STRATA
    assert not jp.log_rank(pairs).flags.any()
    clustered = jp.hazard_ratio(jp.Trial.from_frame(frame, **roles, covariates="pair", cluster="pair"))
    # In pairs the hazard ratio is that of the two kinds of informative pair, which are 52 and 75.
    assert clustered.std_error[0] / clustered.value[0] == pytest.approx(np.sqrt(1 / 52 + 1 / 75), rel=1e-6)


def test_an_estimands_default_argument_is_not_taken_for_a_time():
    def shifted(arm, by=2.0):
        active, control = arm.standardize(lambda P: P.mean("event"))
        return active - control + by

    assert jp.compare(table({"control": 30, "A": 10}, 100), shifted).value[0] == pytest.approx(1.8)


@pytest.mark.slow
def test_an_adjusted_estimand_of_the_whole_trial_runs_in_a_simulation():
    def generate(key, arm, window, stratum, entry):
        x, noise = jax.random.normal(key, (2, len(arm)))
        return {"outcome": x + noise, "x": x}

    design = jp.Design(arms={"A": {}}, windows=[{"per_arm": 100}], generate=generate, baseline=["x"])
    with quietly():
        study = jp.simulate(design, lambda trial: jp.estimate(difference, trial), 4, seed=1, population_size=3000)
    real = jp.mean_difference(design.sample(1, 3))
    np.testing.assert_allclose([study["result"].value[3], study["result"].std_error[3]], [real.value, real.std_error])


def test_a_users_score_is_flagged_in_small_strata():
    frame, roles = pd.read_csv(CASES / "many_sites.csv"), {"arm": "arm", "control": "c", "time": "t", "event": "e"}

    def score(arm):
        return arm.over_strata(lambda Q: Q.mean(Q["event"] * (Q["active"] - Q.mean(Q["active"]))))

    with pytest.warns(jp.AnalysisWarning, match="fewer than 20 participants"):
        jp.compare(
            jp.Trial.from_frame(frame, **roles, covariates="pair"), score, quantity=jp.Quantity(is_statistic=True)
        )
