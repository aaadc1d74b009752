import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxplat as jp
from jaxplat.engine.layout import recent_layouts
from jaxplat.simulation import sharing
from tests.designs_for_tests import analysis, binary, small
from tests.trials_for_tests import as_trial, quietly

pytestmark = pytest.mark.xdist_group("simulation")


@pytest.fixture(scope="module")
def study():
    return jp.simulate(small(), analysis, 2000, seed=1, batch_size=8)


def assert_same_replicates(one, other):
    count = min(len(one), len(other))
    for name in one.names:
        ours, theirs = (x.replicates(name).query(f"replicate < {count}") for x in (one, other))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12, atol=1e-13)


def test_a_replicate_analyzed_as_real_data_gives_the_same_numbers(study):
    for number in (0, 1234):
        real = analysis(as_trial(small().sample(1, number).to_frame()))
        for name, result in real.items():
            simulated = study.replicates(name).query("replicate == @number").drop(columns="replicate")
            pd.testing.assert_frame_equal(simulated.reset_index(drop=True), result.to_frame(), rtol=1e-10)


def test_summaries_are_those_of_the_replicates(study):
    summary, each = (
        study.summary("rr", 0.9, "linear").iloc[0],
        study.replicates("rr", 0.9, "linear").query("arm == 'A' and time == 3"),
    )
    risk = [0.6 * -np.expm1(-0.15 * h) + 0.4 * -np.expm1(-0.36 * h) for h in (0.4, 1)]
    covers = (each.lower <= summary.truth) & (summary.truth <= each.upper)
    assert summary.truth == pytest.approx(risk[0] / risk[1])
    assert [summary.bias, summary.bias_mcse] == pytest.approx(
        [each.estimate.mean() - summary.truth, each.estimate.sem()]
    )
    assert [summary.empirical_se, summary.mean_se] == pytest.approx([each.estimate.std(), each.std_error.mean()])
    assert [summary.coverage, summary.coverage_mcse] == pytest.approx([covers.mean(), covers.sem(ddof=0)])
    assert summary.empirical_se_mcse == pytest.approx(each.estimate.std() / 4000**0.5, rel=0.25)
    assert study.summary("ratio").coverage.between(0.935, 0.965).all()


def test_the_oracle_is_the_weakest_marginal_test(study):
    summary = study.summary("test")
    marginal = study["test"].comparisons.groupby(["time", "margin", "versus"]).reject.mean()
    np.testing.assert_allclose(summary.oracle_rate, marginal.groupby(["time", "margin"]).min())
    assert (summary.rejection_rate <= summary.oracle_rate).all()


def test_expected_agrees_with_simulation(study):
    plan = jp.expected(small(), analysis)
    np.testing.assert_allclose(plan["rr"].std_error, study.summary("rr").empirical_se, rtol=0.07)
    np.testing.assert_allclose(plan["test"].power, study.summary("test").rejection_rate, atol=0.05)


def test_batches_and_threads_do_not_matter(study):
    assert_same_replicates(study, jp.simulate(small(), analysis, 23, seed=1, batch_size=3, threads=3))


@pytest.fixture
def attempts(monkeypatch):
    """Leave simulated trials no spare room, and list the attempts that they then take."""
    made, program = [], sharing.Job.program
    monkeypatch.setattr(sharing, "FIRST_SLACK", 0.0)
    monkeypatch.setattr(sharing.Job, "program", lambda *args: (made.extend(args[3:]), program(*args))[1])
    recent_layouts.clear()
    yield made
    recent_layouts.clear()


@pytest.mark.slow
def test_a_replicate_that_overflows_its_blocks_is_done_again(study, attempts):
    assert_same_replicates(study, jp.simulate(small(), analysis, 16, seed=1, batch_size=8))
    assert attempts


def test_room_is_known_inside_a_scan_and_an_overflow_there_is_not_lost(study, attempts):
    slots = []

    def inside_a_scan(trial):
        def step(total, _):
            rr = jax.jit(lambda trial: jp.relative_risk(trial, [3, 6]))(trial)
            slots.append(rr.source.layout.starts[-1])
            return total + rr.value / 2, None

        return jax.lax.scan(step, jnp.zeros(4), length=2)[0] < 0.5  # Neither a flag nor a NaN survives this.

    found = jp.simulate(small(), inside_a_scan, 16, seed=1, batch_size=8)["result"]
    np.testing.assert_array_equal(found, study["rr"].value[:16] < 0.5)
    assert attempts
    assert slots[0] < small().participants


def test_failed_replicates_are_counted_and_do_not_reject():
    def thin(trial):
        rr = jp.relative_risk(trial)
        return {
            "rr": rr,
            "test": jp.noninferiority(rr, "A", 0, threshold=1e6),
            "events": jp.Measure.mean(trial.measure(), "event"),
        }

    with pytest.warns(jp.AnalysisWarning) as caught:
        study = jp.simulate(binary({"A": 1.0}, 0.05, 20), thin, 1000)
    failed = study.summary("rr").failed[0]
    assert failed == pytest.approx(1000 * 0.95**20, abs=50)
    assert f"In {failed} of 1,000 replicates (rr, test): The concurrent controls have no events." in [
        str(w.message) for w in caught
    ]
    assert study.summary("test").failed[0] == failed
    assert not study["test"].reject[np.isnan(study["rr"].value)].any()
    assert study.summary("events")["mean"][0] == pytest.approx(0.05, abs=0.004)


def test_two_studies_side_by_side():
    design = binary({"A": 1.0, "B": 1.0}, 0.3, 500)
    shared, apart = (
        jp.simulate(d, lambda t: jp.relative_risk(t).pairwise("log-ratio"), 300)
        for d in (design, design.separate_trials())
    )
    row = shared.compare(apart).iloc[0]
    assert row.width_ratio == pytest.approx(0.5**0.5, abs=4 * row.width_ratio_mcse + 1e-3)
    assert (row.participants, row.other_participants) == (1500, 2000)


@pytest.mark.slow
def test_the_other_tools_run_in_a_simulation():
    def everything(trial):
        rr = jp.relative_risk(trial, 6)
        root = jp.estimate(lambda P: jp.solve(lambda P, m: P.mean(P["event"]) - jnp.exp(m), P, 0.0), trial.measure())
        return {
            "constancy": jp.constancy_test(trial, 6),
            "best": jp.best_arms(rr),
            "mean": jp.restricted_mean_difference(trial, 6),
            "root": root,
            "ratio test": jp.noninferiority(rr, "A", 0.1, method="likelihood-ratio"),
        }

    with quietly():
        study, real = jp.simulate(small(), everything, 2, seed=4, batch_size=1), everything(small().sample(4, 1))
    for name, result in real.items():
        figure = "std_error" if isinstance(result, jp.Estimate) else "statistic"
        np.testing.assert_allclose(getattr(study[name], figure)[1], getattr(result, figure), rtol=1e-8)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda trial: jp.relative_risk(trial).to_frame(), "Return the Estimate itself"),
        (lambda trial: 1 if jp.relative_risk(trial).value[0] < 1 else 0, "jnp.where in place of"),
        (lambda trial: "done", "An analysis returns"),
    ],
)
def test_an_analysis_that_cannot_be_traced_is_told_what_to_change(bad, message):
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(binary({"A": 1.0}), bad, 2)
