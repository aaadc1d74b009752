"""The primary analysis, against R's results, SciPy and lifelines."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import jaxplat as jp
from tests.trials_for_tests import as_trial, platform, quietly

STRATA = {
    "unstratified": False,
    "strata(node4_f)": ["node4"],
    "strata(node4_f, obstruct_f)": True,
    "strata(strat)": True,
}


@pytest.mark.parametrize(
    ("data", "strata", "ties"),
    [
        ("colon deaths", "unstratified", "breslow"),
        ("colon deaths", "strata(node4_f, obstruct_f)", "efron"),
        ("ACTG175", "strata(strat)", "efron"),
    ],
)
@pytest.mark.slow
def test_cox_and_the_log_rank_test(from_r, colon, actg, data, strata, ties):
    if data == "ACTG175":
        frame = actg.query("arms < 2").rename(columns={"cens": "event"})
        trial = jp.Trial.from_frame(frame, time="days", event="event", arm="arms", control=0, covariates="strat")
    else:
        trial = jp.Trial.from_frame(
            colon, time="time", event="status", arm="rx", control="Obs", covariates=["node4", "obstruct"]
        )
    hr, method = jp.hazard_ratio(trial, adjust=STRATA[strata], ties=ties), f"Cox {ties}, {strata}, unadjusted"
    np.testing.assert_allclose(hr.value, from_r(data, method, "hr"), rtol=1e-6)
    np.testing.assert_allclose(hr.std_error / hr.value, from_r(data, method, "se_robust"), rtol=1e-5)
    z = from_r(data, "log-rank" + f", {strata}" * (strata != "unstratified"), "z")
    np.testing.assert_allclose(jp.log_rank(trial, STRATA[strata]).statistic, -z, rtol=1e-6)


@pytest.mark.slow
def test_heavy_ties_counts_and_weights_against_lifelines():
    lifelines = pytest.importorskip("lifelines")
    frame = platform(tied=True, schedule={"A": [1]}, per_cell=300).assign(time=lambda d: d.time // 5)
    grouped = frame.value_counts().rename("n").reset_index()
    trial, active = as_trial(grouped, counts="n"), frame.arm == "A"
    fit = lifelines.CoxPHFitter().fit(frame[["time", "event"]].assign(x=active), "time", "event")
    assert jp.hazard_ratio(trial, adjust=False).value[0] == pytest.approx(fit.hazard_ratios_.x, rel=1e-6)
    later = frame.assign(time=frame.time + 1)  # The weights of lifelines need times above 0.
    sides = [later[column][side] for column in ("time", "event") for side in (active, ~active)]
    late = lifelines.statistics.logrank_test(*sides, weightings="fleming-harrington", p=0, q=1)
    assert jp.log_rank(trial, False, lambda s: 1 - s).statistic[0] ** 2 == pytest.approx(late.test_statistic)


def test_means_and_odds(from_r, actg):
    cd4, up = (
        jp.Trial.from_frame(actg, arm="arms", control=0, **role) for role in ({"outcome": "cd420"}, {"event": "cd4_up"})
    )
    means, odds = jp.mean_difference(cd4), jp.odds_ratio(up)
    np.testing.assert_allclose(means.value, from_r("ACTG175", "cd420 ANOVA", "difference"), rtol=1e-6)
    np.testing.assert_allclose(means.std_error, from_r("ACTG175", "cd420 ANOVA", "se"), rtol=0.005)
    method = "cd4_up (cd420 > cd40) logistic g-computation, unadjusted"
    np.testing.assert_allclose(np.log(odds.value), from_r("ACTG175", method, "log_odds_ratio"), rtol=1e-6)
    np.testing.assert_allclose(odds.std_error / odds.value, from_r("ACTG175", method, "se")[-3:], rtol=0.005)


@given(*[st.lists(st.integers(0, 4), min_size=8, max_size=20)] * 2)
def test_the_win_probability_is_mann_and_whitneys(own, controls):
    frame = pd.DataFrame({"arm": ["A"] * len(own) + ["c"] * len(controls), "y": own + controls, "event": 1})
    share = stats.mannwhitneyu(own, controls).statistic / (len(own) * len(controls))
    with quietly():
        by_outcome = jp.win_probability(
            jp.Trial.from_frame(frame, arm="arm", control="c", outcome="y", levels=range(5))
        )
        by_time = jp.win_probability(jp.Trial.from_frame(frame, arm="arm", control="c", time="y", event="event"), 9)
    assert [by_outcome.value[0], by_time.value[0]] == pytest.approx([share] * 2)
    assert by_outcome.std_error[0] == pytest.approx(by_time.std_error[0], abs=1e-9)


def test_proportional_odds_is_the_maximum_likelihood_even_with_an_empty_level():
    counts, levels = np.array([[30, 0, 25, 20, 5], [15, 0, 20, 30, 15]]), list("abcde")
    frame = pd.DataFrame(
        {"arm": np.repeat(["c", "A"], 5), "y": pd.Categorical(levels * 2, levels, ordered=True), "n": counts.ravel()}
    )

    def loss(x):
        chances = np.diff(special.expit(x[1:] - np.array([[0], [x[0]]])), axis=1, prepend=0, append=1)
        return -(np.delete(counts, 1, axis=1) * np.log(chances)).sum()

    best = optimize.minimize(loss, [0, -1, 0, 1], method="Nelder-Mead", tol=1e-12, options={"maxiter": 5000}).x[0]
    found = jp.odds_ratio(jp.Trial.from_frame(frame, arm="arm", control="c", outcome="y", counts="n"))
    assert np.log(found.value[0]) == pytest.approx(best, abs=1e-5)


@pytest.mark.slow
def test_the_pieces():
    frame = platform(tied=True, per_cell=400)
    P = jp.Measure.from_frame(frame.assign(y=np.random.default_rng(1).normal(size=len(frame))))

    def pieces(P):
        weighted = P.reweighted(1 + (P["arm"] == "A"))
        return {
            "inverse weights": P.mean(
                (P["event"] == 1) * (P["time"] <= 6) / jp.survival_at_atoms(P, "censoring", before=True)
            ),
            "risk": jp.risk(P, 6),
            "median": jp.quantile(P, "y", 0.5),
            "share": weighted.prob(arm="A") * weighted.n / P.n,
        }

    found = jp.estimate(pieces, P)
    np.testing.assert_allclose(found.influence[:, 0], found.influence[:, 1], atol=1e-10)
    assert found.value[2] == np.quantile(P["y"], 0.5, method="inverted_cdf")
    assert found.std_error[2] == pytest.approx((np.pi / 2 / len(frame)) ** 0.5, rel=0.1)
    assert found.value[3] == pytest.approx(2 * 800 / (len(frame) + 800))
    assert jp.risk(P, jp.survival_quantile(P, 0.4) - 1) < 0.4 <= jp.risk(P, jp.survival_quantile(P, 0.4))


def test_a_monotone_likelihood_leaves_the_other_arms_standing(frame):
    frame.loc[frame.arm == "A", "event"] = 0
    frame = frame[~((frame.arm == "B") & (frame.stratum == "z1"))]
    with pytest.warns(jp.AnalysisWarning, match="no events in arm 'A'.*log_rank"):
        hr = jp.hazard_ratio(as_trial(frame))
    assert np.isnan(hr.value).tolist() == [True, False, False]
    assert np.isfinite(hr.covariance[1:, 1:]).all()


def test_step_down_tests():
    z, correlation = np.array([2.6, 2.2, 1.0]), (np.eye(3) + 1) / 2
    estimate = jp.Estimate.from_moments(z, correlation, scale="linear")
    holm, dunnett = (
        jp.superiority(estimate, better="higher", multiplicity=name).p_value for name in ("holm", "dunnett")
    )
    np.testing.assert_allclose(holm, stats.norm.sf(z) * [3, 2, 1])
    in_turn = [
        1 - stats.multivariate_normal(cov=correlation[k:, k:], seed=1).cdf(np.full(3 - k, z[k])) for k in range(3)
    ]
    np.testing.assert_allclose(dunnett, in_turn, atol=2e-4)
    repeated = estimate.transform(lambda x: jnp.append(x, x[0] - x[1]), labels=list("abcd"))
    assert jp.wald_test(repeated).statistic[0] == pytest.approx(z @ np.linalg.solve(correlation, z))
    assert jp.wald_test(repeated).extras["df"] == 3
    inside = stats.multivariate_normal(cov=correlation, seed=1).cdf(np.full(3, 2.6), lower_limit=np.full(3, -2.6))
    assert jp.wald_test(estimate, combine="max").p_value[0] == pytest.approx(1 - inside, rel=0.01)


def test_subgroups_are_the_subsets_analyzed_alone(frame):
    frame = frame.assign(y=frame.time)

    def read(rows):
        return jp.Trial.from_frame(
            rows, arm="arm", control="control", window="window", outcome="y", covariates="stratum"
        )

    found = jp.subgroups(read(frame), ["stratum"], jp.mean_difference)
    one, other = (jp.mean_difference(read(frame[frame.stratum == level])) for level in ("z0", "z1"))
    np.testing.assert_allclose(found.estimate.std_error, np.append(one.std_error, other.std_error))
    z = (one.value - other.value) / np.hypot(one.std_error, other.std_error)
    np.testing.assert_allclose(found.interaction_p, np.tile(2 * stats.norm.sf(abs(z)), 2))
    assert found.plot().has_data()


@pytest.mark.slow
def test_check_estimand_passes_the_sound_and_fails_a_frozen_derivative():
    trial = as_trial(platform(tied=True, schedule={"A": [1]}, per_cell=150))

    def stratified(arm):
        return arm.over_strata(lambda Q: Q.mean(Q["time"] * (Q["active"] - Q.prob(active=True))))

    assert jp.check_estimand(stratified, trial).passed
    frozen = jp.check_estimand(lambda P: P.mean("time") / jax.lax.stop_gradient(P.mean("event")), trial.measure())
    assert frozen.to_frame().passed.tolist()[:2] == [True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, t: jp.Trial.from_frame(d, arm="arm", control="control", outcome="stratum"), "numeric or ordered"),
        (
            lambda d, t: jp.Trial.from_frame(d, arm="arm", control="control", outcome="stratum", levels=["z0", "x"]),
            "not one of the levels",
        ),
        (lambda d, t: jp.relative_risk(t), "need events"),
        (lambda d, t: jp.hazard_ratio(t), "needs follow-up times, and this trial's outcome is continuous"),
        (lambda d, t: jp.odds_ratio(t), "ordinal outcome"),
        (lambda d, t: jp.superiority(jp.mean_difference(t)), "Say which mean difference is better"),
        (lambda d, t: jp.mean_difference(as_trial(d)), "censored"),
        (lambda d, t: jp.subgroups(t, "sex", jp.mean_difference), "There is no covariate"),
    ],
)
def test_bad_input(frame, call, message):
    with pytest.raises(jp.InputError, match=message):
        call(frame, jp.Trial.from_frame(frame, arm="arm", control="control", outcome="time"))
