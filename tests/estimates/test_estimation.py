import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxplat as jp

rng = np.random.default_rng(1)
FRAME = pd.DataFrame(
    {"y": rng.normal(1, 1, 300), "age": rng.integers(20, 90, 300), "arm": rng.choice(["drug", "none"], 300)}
)
P = jp.Measure.from_frame(FRAME)
Y = FRAME.y.to_numpy()


def variance(Q):
    return Q.mean(Q["y"] ** 2) - Q.mean(Q["y"]) ** 2


def test_mean_and_variance_match_their_closed_forms():
    result = jp.estimate(lambda P: {"variance": variance(P), "mean": P.mean(P["y"])}, P)
    influence = np.column_stack([(Y - Y.mean()) ** 2 - Y.var(), Y - Y.mean()])
    assert result.to_frame().term.tolist() == ["variance", "mean"]
    np.testing.assert_allclose(result.value, [Y.var(), Y.mean()], rtol=1e-13)
    np.testing.assert_allclose(result.influence, influence, atol=1e-12)
    np.testing.assert_allclose(result.covariance, influence.T @ influence / 300**2, rtol=1e-12)


def test_influence_matches_finite_differences():
    def by_hand(w):
        drug, old = (np.cov(Y, aweights=w * mask, ddof=0) for mask in (FRAME.arm == "drug", FRAME.age > 60))
        return drug / old

    result = jp.estimate(lambda P: variance(P.given(arm="drug")) / variance(P.given(P["age"] > 60)), P)
    for i in range(8):
        step = 1e-4 * (np.arange(300) == i)
        slope = 300 * (by_hand(1 + step) - by_hand(1 - step)) / 2e-4
        assert result.influence[i, 0] == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize(
    "estimand",
    [
        lambda P: P.mean(P["y"]) / jnp.std(P["y"]),
        lambda P: P.mean(P["y"]) / jnp.max(P["y"]),
        lambda P: P.mean(P["y"] > jnp.median(P["y"])),
        lambda P: P.mean(P["y"]) * len(P["y"]),
        lambda P: P["y"] - P.mean(P["y"]),
    ],
)
def test_going_around_the_weights_is_refused(estimand):
    with pytest.raises(jp.InputError, match="around the weights"):
        jp.estimate(estimand, P)


def test_using_the_weights_directly_is_allowed():
    assert jp.estimate(lambda P: P.weights @ P["y"], P).std_error[0] == pytest.approx(Y.std() / 300**0.5)


def test_an_outside_array_is_used_with_a_warning():
    with pytest.warns(jp.AnalysisWarning, match="outside the measure"):
        assert jp.estimate(lambda P: P.mean(Y), P).value[0] == pytest.approx(Y.mean())


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        (lambda P: P.prob(P["arm"] == "durg"), "Did you mean 'drug'"),
        (lambda P: P.given(arm="placebo").mean(P["y"]), "no arm label 'placebo'"),
        (lambda P: P.given(True).mean(P["y"]), "scalar"),
        (lambda P: P.given(P["age"] == "old").mean(P["y"]), "scalar"),
        (lambda P: P.given(P["age"]).mean(P["y"]), "true or false"),
        (lambda P: P.mean(P["arm"]), "labels, not numbers"),
        (lambda P: P.mean(P["Age"]), "Did you mean 'age'"),
        (lambda P: P.mean(np.log(P["y"])), "cannot be traced"),
        (lambda P: None, "must return a number"),
    ],
)
def test_mistakes_are_named(estimand, message):
    with pytest.raises(jp.InputError, match=message):
        jp.estimate(estimand, P)


def test_atoms_outside_a_condition_count_in_neither_value_nor_gradient():
    def log_moments(P):
        Q, log = P.given(P["y"] > 0), jnp.log(P["y"])
        return jnp.array([Q.mean(log), Q.mean((log - Q.mean(log)) ** 2)])

    result = jp.estimate(log_moments, P)
    subset = jp.estimate(log_moments, jp.Measure.from_frame(FRAME[Y > 0]))
    np.testing.assert_allclose(result.value, [np.log(Y[Y > 0]).mean(), np.log(Y[Y > 0]).var()])
    np.testing.assert_allclose(result.covariance, subset.covariance, rtol=1e-12)
    assert not result.influence[Y <= 0].any()


def median(P):
    order = jnp.argsort(P["y"])
    return P["y"][order][jnp.argmax(jnp.cumsum(P.weights[order]) >= 0.5)]


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        (median, "derivative is zero"),
        (lambda P: P.mean(P["y"]) > 0.5, "derivative is zero"),
        (lambda P: P.mean(P["y"]) - median(P), "does not predict"),
        (lambda P: jnp.sqrt(P.mean(P["y"]) - jax.lax.stop_gradient(P.mean(P["y"]))), "not finite"),
        (lambda P: P.given(P["age"] > 200).mean(P["y"]), "not finite"),
    ],
)
def test_doubtful_derivatives_warn_and_give_no_zero_width_interval(estimand, message):
    with pytest.warns(jp.AnalysisWarning, match=message) as caught:
        result = jp.estimate(estimand, P)
    assert result.notes == tuple(str(w.message) for w in caught)
    assert not (result.to_frame().lower == result.to_frame().upper).any()


def test_reading_a_column_with_missing_values_warns():
    gappy = jp.Measure.from_frame(FRAME.assign(age=FRAME.age.where(FRAME.index > 3)))
    assert jp.estimate(variance, gappy).notes == ()
    with pytest.warns(jp.AnalysisWarning, match="missing values"):
        jp.estimate(lambda P: P.prob(P["age"] > 60), gappy)


def test_results_are_float64_numpy_and_settings_are_untouched():
    narrow = jp.Measure.from_frame(FRAME.astype({"y": "float32"}))
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        result = pool.submit(jp.estimate, variance, narrow).result()
    assert (type(result.value), result.value.dtype) == (np.ndarray, np.float64)
    assert result.value[0] == pytest.approx(Y.astype("float32").astype(float).var(), rel=1e-13)
    assert jnp.ones(1).dtype == np.float32


def test_a_callers_jit_needs_x64():
    traced = jax.jit(lambda P: jp.estimate(variance, P))
    with pytest.raises(jp.InputError, match="enable_x64"):
        traced(P)
    with pytest.raises(jp.InputError, match="enable_x64"):
        jax.jit(lambda: jp.estimate(variance, P))()
    with jax.enable_x64():
        np.testing.assert_allclose(traced(P).covariance, jp.estimate(variance, P).covariance, rtol=1e-12)
        with pytest.raises(jp.InputError, match="float32"):
            jax.jit(lambda v: jp.Estimate.from_moments(v, np.eye(2)))(np.ones(2, "float32"))


class Settings:
    power = 1


SHIFT = 0.0


def test_changed_state_is_never_served_stale(monkeypatch):
    factor, settings = np.ones(1), Settings()

    def moment(P):
        return factor[0] * P.mean(P["y"] ** settings.power) + SHIFT

    assert jp.estimate(moment, P).value[0] == pytest.approx(Y.mean())
    factor[0] = 2
    assert jp.estimate(moment, P).value[0] == pytest.approx(2 * Y.mean())
    monkeypatch.setattr(Settings, "power", 2)
    assert jp.estimate(moment, P).value[0] == pytest.approx(2 * (Y**2).mean())
    monkeypatch.setitem(globals(), "SHIFT", 5.0)
    assert jp.estimate(moment, P).value[0] == pytest.approx(2 * (Y**2).mean() + 5)
