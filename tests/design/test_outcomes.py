"""Designs with continuous, ordinal and generated outcomes, and with eligibility."""

import jax
import numpy as np
import pytest

import jaxplat as jp
from tests.designs_for_tests import small
from tests.trials_for_tests import quietly


def test_a_continuous_plan_in_closed_form_with_a_delay_and_a_cut():
    design = jp.Design(
        outcome="continuous",
        arms={"A": -3},
        strata={"all": {"mean": -50, "sd": 10}},
        windows=[{"end": 10, "per_arm": 400}],
        delay=2,
        cut=7,
    )
    plan = jp.expected(
        design, lambda trial: {"mean": jp.mean_difference(trial), "median": jp.quantile_difference(trial)}
    )
    assert [plan["mean"].value[0], plan["mean"].std_error[0]] == pytest.approx([-3, 1])
    assert [plan["median"].value[0], plan["median"].std_error[0]] == pytest.approx([-3, (np.pi / 2) ** 0.5], rel=0.002)
    frame = design.sample(1).to_frame()
    assert frame.entry.max() <= 5
    assert frame.outcome.std() == pytest.approx(10, abs=1.2)


def test_an_ordinal_design_with_eligibility(tmp_path):
    shares, mix = {"probabilities": [0.2, 0.3, 0.5]}, {"x": 0.5, "y": 0.5}
    arms = {"A": 2, "B": {"odds_ratio": 0.5, "eligible": ["x"]}}
    design = jp.Design(
        outcome="ordinal",
        levels=["poor", "fair", "good"],
        arms=arms,
        strata={"x": shares, "y": shares},
        windows=[{"per_arm": 12_000, "strata": mix}],
    )
    design.to_toml(tmp_path / "design.toml")
    assert jp.Design.from_toml(tmp_path / "design.toml") == design
    trial, planned = design.sample(1), jp.expected(design, jp.odds_ratio)["result"]
    np.testing.assert_allclose(
        trial.to_frame().groupby(["stratum", "arm"], observed=False).size(), [6000] * 3 + [9000, 9000, 0], rtol=0.04
    )
    np.testing.assert_allclose(planned.value, [2, 0.5])
    found = jp.odds_ratio(trial)
    assert (abs(found.value - planned.value) < 3 * planned.std_error).all()
    np.testing.assert_allclose(found.std_error, planned.std_error, rtol=0.08)


@pytest.mark.slow
def test_the_true_hazard_ratio_and_schoenfelds_power():
    design = small(arms={"A": 0.8, "B": 0.7}, cut=24)
    plan = jp.expected(design, lambda trial: {"hr": jp.hazard_ratio(trial), "test": jp.log_rank(trial)})
    np.testing.assert_allclose(plan["hr"].value, [0.8, 0.7], rtol=1e-4)
    counts = jp.event_counts(design.population(censored=True))
    z = -np.log([0.8, 0.7]) * np.sqrt((counts.events + counts.control_events) / 4)
    np.testing.assert_allclose(plan["test"].power, jax.scipy.stats.norm.cdf(z.to_numpy() - 1.96), atol=0.01)


@pytest.mark.slow
def test_generated_columns_in_a_simulation():
    def generate(key, arm, window, stratum, entry):
        age, noise = jax.random.normal(key, (2, len(arm)))
        return {"outcome": 0.5 * arm + age + noise, "age": age, "old": age > 0}

    design = jp.Design(arms={"A": {}}, windows=[{"per_arm": 100}], generate=generate, baseline=["age"])
    with quietly():
        study = jp.simulate(design, jp.mean_difference, 100, seed=1)
    row, trial = study.summary().iloc[0], design.sample(1, 7)
    assert [row.truth, row.variance_removed] == pytest.approx([0.5, 0.5], abs=0.02)
    assert study["result"].std_error[7] == pytest.approx(jp.mean_difference(trial).std_error)
    assert {"age", "old", "outcome"} <= set(trial.to_frame())


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"generate": lambda key, arm, *_: arm * 1.0}, "must return a dict"),
        ({"generate": lambda key, arm, *_: {"outcome": arm * 1.0, "x": 1.0}}, "one 'x' for each"),
        (
            {"generate": lambda key, arm, *_: {"outcome": arm * 1.0}, "baseline": ["age"]},
            "no column from generate 'age'",
        ),
        ({"outcome": "continuous", "arms": {"A": 1}, "strata": {"all": {"mean": 0}}}, "'sd' must be given"),
        ({"outcome": "ordinal", "arms": {"A": 1}, "strata": {"all": {"probabilities": [0.5, 0.6]}}}, "sum to 1"),
        (
            {
                "outcome": "binary",
                "arms": {"A": {"relative_risk": 1, "eligible": ["al"]}},
                "strata": {"all": {"risk": 0.1}},
            },
            "Did you mean 'all'",
        ),
    ],
)
def test_bad_designs(fields, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Design(**{"arms": {"A": {}}, "windows": [{"per_arm": 10}], **fields})
