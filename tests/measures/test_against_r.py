"""The colon trial, against R's survival 3.5.3. Each test's docstring holds the commands behind its figures.

library(survival); options(digits = 13); d <- subset(colon, etype == 2)
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxplat as jp

ARMS = ["Obs", "Lev", "Lev+5FU"]
ROLES = {"time": "time", "event": "status", "arm": "rx", "control": "Obs"}


def assert_matches(estimate, value, std_error):
    np.testing.assert_allclose([estimate.value, estimate.std_error], [value, std_error], rtol=1e-9)


def per_arm(functional, trial):
    return jp.estimate(lambda P: jnp.array([functional(P.given(arm=arm)) for arm in ARMS]), trial.measure())


def test_restricted_mean(colon):
    """summary(survfit(Surv(time, status) ~ rx, d), rmean = 1826)$table"""
    mean = np.array([1339.074591392, 1322.945651764, 1450.514493893])
    error = np.array([33.46561893105, 34.20518561508, 33.02220065375])
    trial = jp.Trial.from_frame(colon, **ROLES)
    assert_matches(per_arm(lambda P: jp.restricted_mean(P, 1826), trial), mean, error)
    assert_matches(jp.restricted_mean_difference(trial, 1826), mean[1:] - mean[0], np.hypot(error[1:], error[0]))


def test_cumulative_incidence(colon_records, colon):
    """r <- subset(colon, etype == 1); r$cause <- factor(ifelse(r$status == 1, 1, 2 * d$status), 0:2)
    s <- summary(survfit(Surv(time, cause) ~ rx, r), times = 1826); s$pstate; s$std.err
    """
    recurrence = np.array(
        [[0.5438952832318, 0.5324148745520, 0.3786264603069], [0.02810271234590, 0.02834690056771, 0.02783876129452]]
    )
    death = [
        [0.03192976937053, 0.02582885304660, 0.02971175963197],
        [0.009934649361292, 0.009013274037320, 0.009756243521913],
    ]
    first = colon_records[colon_records.etype == 1].reset_index(drop=True)
    first["status"] = np.where(first.status == 1, 1, 2 * colon.status)
    with pytest.raises(jp.InputError, match="competing="):
        jp.Trial.from_frame(first, **ROLES)
    trial = jp.Trial.from_frame(first, **ROLES, competing=[2])
    assert_matches(per_arm(lambda P: jp.cumulative_incidence(P, 1826, 1), trial), *recurrence)
    assert_matches(per_arm(lambda P: jp.cumulative_incidence(P, 1826, 2), trial), *death)
    value, error = recurrence
    assert_matches(jp.risk_difference(trial, 1826), value[1:] - value[0], np.hypot(error[1:], error[0]))
    own = jp.compare(trial, lambda arm, t: arm.standardize(lambda P: jp.cumulative_incidence(P, t, 2))[0], 1826)
    assert_matches(own, *np.array(death)[:, 1:])


def cox(P, x):
    def score(P, beta):
        weight = jnp.exp(x @ beta)
        average = jp.at_risk(P, x * weight[:, None]) / jp.at_risk(P, weight)[:, None]
        return P.mean(P["event"][:, None] * (x - average))

    return jp.solve(score, P, jnp.zeros(x.shape[1]))


def treatment_and_age(P):
    return cox(P, jnp.column_stack([P["arm"] == "Lev+5FU", P["age"]]).astype(float))


def test_cox_with_its_robust_standard_error(colon):
    """coxph(Surv(time, status) ~ I(rx == "Lev+5FU") + age, d, ties = "breslow", robust = TRUE)"""
    fit = jp.estimate(treatment_and_age, jp.Trial.from_frame(colon, **ROLES, keep="age").measure())
    expected = [[-0.360198623086341, 0.002356015587044], [0.106532802193255, 0.004151994592726]]
    np.testing.assert_allclose([fit.value, fit.std_error], expected, rtol=1e-7)


def test_clustered_cox(colon_records):
    """coxph(Surv(time, status) ~ I(rx == "Lev+5FU") + age, colon, ties = "breslow", cluster = id)"""
    fit = jp.estimate(
        treatment_and_age, jp.Trial.from_frame(colon_records, **ROLES, keep="age", cluster="id").measure()
    )
    expected = [[-0.429381282137308, -0.002067445313744], [0.102255403069657, 0.003878147238317]]
    np.testing.assert_allclose([fit.value, fit.std_error], expected, rtol=1e-7)


def test_clustered_survival(colon_records):
    """summary(survfit(Surv(time, status) ~ rx, colon, cluster = id, robust = TRUE), times = 1826)"""
    survival = np.array([0.4874993863406, 0.4975697138228, 0.6243788169871])
    error = np.array([0.02651580057093, 0.02694855009009, 0.02700386010411])
    trial = jp.Trial.from_frame(colon_records, **ROLES, cluster="id")
    assert_matches(per_arm(lambda P: jp.survival(P, 1826), trial), survival, error)
    assert_matches(jp.risk_difference(trial, 1826), survival[0] - survival[1:], np.hypot(error[1:], error[0]))
    log = np.log(survival)
    ratio, relative = log[1:] / log[0], error / survival / log
    assert_matches(jp.cumulative_hazard_ratio(trial, 1826), ratio, ratio * np.hypot(relative[1:], relative[0]))


def logistic(P, x, y):
    return jp.solve(lambda P, beta: P.mean(x * (y - jax.nn.sigmoid(x @ beta))[:, None]), P, jnp.zeros(x.shape[1]))


def test_logistic_regression_and_its_sandwich(colon):
    """glm(status ~ I(rx == "Lev+5FU") + age, binomial, d, control = list(epsilon = 1e-14))"""
    beta = np.array([-0.01323344035125, -0.49192265700464, 0.00198969698876])
    x = np.column_stack([np.ones(len(colon)), colon.rx == "Lev+5FU", colon.age])
    fitted = 1 / (1 + np.exp(-x @ beta))
    pulls = (x * (colon.status.to_numpy() - fitted)[:, None]) @ np.linalg.inv(x.T * (fitted * (1 - fitted)) @ x)

    def regression(P):
        return logistic(P, jnp.column_stack([1.0 + 0 * P["age"], P["rx"] == "Lev+5FU", P["age"]]), P["status"])

    fit = jp.estimate(regression, jp.Measure.from_frame(colon[["rx", "age", "status"]]))
    assert_matches(fit, beta, np.sqrt((pulls**2).sum(axis=0)))


def test_an_equation_with_no_root_gives_no_estimate():
    separated = jp.Measure.from_frame(pd.DataFrame({"x": [-2.0, -1, 1, 2], "y": [0, 0, 1, 1]}))
    with pytest.warns(jp.AnalysisWarning, match="no root"):
        assert np.isnan(jp.estimate(lambda P: logistic(P, P["x"][:, None], P["y"]), separated).value).all()


@pytest.mark.slow
def test_a_cox_model_inside_compare_uses_concurrent_controls(frame):
    roles = {"time": "time", "event": "event", "arm": "arm", "control": "control", "window": "window"}
    trial = jp.Trial.from_frame(frame, **roles)

    def log_hazard_ratio(P):
        return cox(P, P["active"][:, None].astype(float))[0]

    every = jp.compare(trial, lambda arm, t: log_hazard_ratio(arm.measure), 10, horizon=np.inf).sel(arm="A")
    alone = jp.estimate(lambda P: log_hazard_ratio(P.given(arm=["A", "control"], window=[1, 2])), trial.measure())
    assert_matches(every, alone.value, alone.std_error)
