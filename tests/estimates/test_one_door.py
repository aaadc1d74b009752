"""`Quantity`, `estimate` on a trial, `combine`, `pure`, nested results and `truth=`."""

import collections
import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import jaxplat as jp
from tests.designs_for_tests import binary, small
from tests.trials_for_tests import as_trial, assert_same, platform, quietly

pytestmark = pytest.mark.xdist_group("one door")


@functools.cache
def trial():
    return as_trial(platform())


@functools.cache
def both():
    return jp.combine({"hr": jp.hazard_ratio(trial()), "rmst": jp.restricted_mean_difference(trial(), 10)})


@given(st.sampled_from(["linear", "log", "logit"]), st.floats(0.05, 0.95), st.floats(0.1, 0.9), st.booleans())
def test_a_quantity_gives_a_test_its_scale_null_and_direction(scale, value, null, higher):
    quantity = jp.Quantity("share", scale, null, "higher" if higher else "lower")
    estimate = jp.Estimate.from_moments([value], [[0.01]], arms=["A"], quantity=quantity)
    link, slope = {
        "linear": (lambda p: p, 1),
        "log": (np.log, 1 / value),
        "logit": (lambda p: np.log(p / (1 - p)), 1 / value / (1 - value)),
    }[scale]
    z = (link(value) - link(null)) / (0.1 * slope)
    assert jp.superiority(estimate).p_value[0] == pytest.approx(stats.norm.sf(z if higher else -z))


def test_a_quantitys_range_cuts_its_limits():
    with pytest.warns(jp.AnalysisWarning, match="cut to that range"):
        estimate = jp.Estimate.from_moments([0.1], [[1.0]], quantity=jp.Quantity("score", lowest=0, highest=2))
    assert estimate.to_frame()[["lower", "upper"]].iloc[0].tolist() == [0, 2]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"name": " "}, "must be text"),
        ({"scale": "ln"}, "scale"),
        ({"better": "more"}, "better"),
        ({"scale": "log", "null": 0}, "log-scale null"),
        ({"lowest": 1, "highest": 0}, "must be below"),
        ({"lowest": 0, "null": -1}, "must lie from"),
        ({"scale": "logit", "highest": 2}, "from 0 to 1"),
        ({"ratio_of_risks": True}, "log scale"),
    ],
)
def test_an_impossible_quantity_is_refused(fields, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Quantity(**fields)


def test_an_estimand_of_the_whole_trial_matches_compare_and_warns_of_windows():
    def ratios(P):
        def of_arm(arm):
            Q = P.given(window=trial().open[arm])
            return jp.risk(Q.given(arm=arm), 10) / jp.risk(Q.given(active=False), 10)

        return jnp.stack([of_arm(arm) for arm in trial().arms])

    with pytest.warns(jp.AnalysisWarning, match="different windows"):
        ours = jp.estimate(ratios, trial(), rows={"arm": trial().arms}, scale="log")
    theirs = jp.relative_risk(trial(), 10, adjust=False)
    assert_same(ours, theirs)
    assert not ours.flags.any()
    with quietly():
        assert_same(ours.contrast("ratio", "A"), theirs.contrast("ratio", "A"))
        assert jp.estimate(lambda P: jp.risk(P.given(arm="A"), 10), trial()).flags & jp.Flag.NOT_CONCURRENT
        with pytest.raises(jp.InputError, match="3 numbers, and rows gives 2"):
            jp.estimate(ratios, trial(), rows={"arm": ["A", "B"]})


def test_combined_estimates_have_the_covariance_of_one_estimand_that_returns_both():
    def pair(arm, t):
        active, control = arm.standardize(lambda P: jp.risk(P, t))
        return {"ratio": active / control, "difference": active - control}

    combined = jp.combine({"ratio": jp.relative_risk(trial(), 10), "difference": jp.risk_difference(trial(), 10)})
    at_once = jp.compare(trial(), pair, 10)
    order = [at_once.rows.find({"term": term, "arm": arm})[0] for term, arm, _ in combined.rows.labels]
    np.testing.assert_allclose(combined.covariance, at_once.covariance[order][:, order], rtol=1e-9, atol=1e-15)


def test_each_combined_row_keeps_its_scale_null_and_direction():
    hr, rmst = both().sel(result="hr"), both().sel(result="rmst")
    frame = both().to_frame()
    assert frame.result.tolist() == ["hr"] * 3 + ["rmst"] * 3
    assert frame.time.isna().tolist() == [True] * 3 + [False] * 3
    np.testing.assert_array_equal(frame.lower, pd.concat([hr.to_frame(), rmst.to_frame()]).lower)
    apart = [jp.superiority(hr).p_value, jp.superiority(rmst, better="higher").p_value]
    np.testing.assert_allclose(jp.superiority(both(), better={"rmst": "higher"}).p_value, np.concatenate(apart))
    assert_same(both().pairwise("difference").sel(result="hr"), hr.pairwise("difference"))
    assert len(both().plot()) == 2
    pyplot.close("all")


def test_maxcombo_is_the_tail_of_the_larger_of_two_normals():
    one = as_trial(platform(schedule={"A": [1]}, per_cell=150), covariates=[])
    tests = {"early": jp.log_rank(one, weight=lambda s: s), "late": jp.log_rank(one, weight=lambda s: 1 - s)}
    combined = jp.combine(tests)
    z = np.concatenate([test.statistic for test in tests.values()])
    largest = np.abs(z).max()
    expected = 1 - stats.multivariate_normal(cov=np.corrcoef(combined.influence.T)).cdf([largest, largest])
    assert jp.superiority(combined, multiplicity="dunnett").p_value.min() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: jp.hazard_ratio(as_trial(platform()[::-1])), "not of the same participants"),
        (lambda: jp.Estimate.from_moments([1.0], [[1.0]]), "no influence function"),
        (lambda: jp.ranks(jp.hazard_ratio(trial())), "is a Ranks"),
    ],
)
def test_what_cannot_be_combined_is_refused(other, message):
    with pytest.raises(jp.InputError, match=message):
        jp.combine({"hr": jp.hazard_ratio(trial()), "other": other()})


def test_a_pure_estimand_is_traced_once_for_each_of_its_options():
    calls = []

    @jp.pure
    def scaled_risk(arm, t, *, factor):
        calls.append(factor)
        return factor * arm.standardize(lambda P: jp.risk(P, t))[0]

    first = jp.compare(trial(), functools.partial(scaled_risk, factor=1.5), 10)
    traced = len(calls)
    assert_same(jp.compare(trial(), functools.partial(scaled_risk, factor=1.5), 10), first)
    assert len(calls) == traced
    np.testing.assert_allclose(
        jp.compare(trial(), functools.partial(scaled_risk, factor=3.0), 10).value, 2 * first.value
    )


def test_nested_results_are_named_with_dots_and_given_truths_are_used():
    pair = collections.namedtuple("pair", "estimate test")

    def analysis(trial):
        rr = jp.relative_risk(trial)
        return {"main": pair(rr, jp.superiority(rr)), "more": (jp.risk_difference(trial), rr.value)}

    design = binary({"A": 0.5, "B": 0.9})
    study = jp.simulate(design, analysis, 50, truth={"main": {"estimate": [0.45, 1.0]}})
    assert study.names == ("main.estimate", "main.test", "more.0", "more.1")
    assert study.summary("main.estimate").truth.tolist() == [0.45, 1.0]
    np.testing.assert_allclose(study.summary("more.0").truth, [-0.05, -0.01])
    assert study.overall("main.test").familywise_error[0] == study["main.test"].reject[:, 1].mean()
    for truth, message in [
        ({"main.estimate": [1]}, "must be 2 numbers"),
        ({"mian": [1, 1]}, "mian"),
        ({"more.0": [-2, 0]}, "outside"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            jp.simulate(design, analysis, 50, truth=truth)


def test_an_exact_population_has_no_size():
    with pytest.raises(jp.InputError, match="generate="):
        jp.simulate(small(), jp.hazard_ratio, 4, population_size=1000)


def test_identifiers_show_that_two_tables_are_in_different_orders():
    frame = platform().assign(person=lambda x: x.index).sort_values("arm", kind="stable")
    frame.loc[5, "time"] = np.nan
    with quietly():
        one, same, other = (
            jp.hazard_ratio(as_trial(x, id="person", missing="drop"))
            for x in (frame, frame.astype({"person": float}), frame.sort_values(["arm", "time"]))
        )
    assert len(jp.combine({"one": one, "same": same}).value) == 6
    with pytest.raises(jp.InputError, match="identifiers differ"):
        jp.combine({"one": one, "other": other})


@pytest.mark.parametrize(
    "use", [jp.winner, lambda x: x.pairwise("difference"), lambda x: jp.noninferiority(x, "A", 0.1)]
)
def test_a_tests_scores_cannot_compare_arms(use):
    with pytest.raises(jp.InputError, match="cannot compare arms"):
        use(jp.combine({"plain": jp.log_rank(trial())}).sel(result="plain"))


def test_an_estimate_outside_its_quantitys_range_is_warned_of():
    with pytest.warns(jp.AnalysisWarning, match="outside what the score can be"):
        jp.Estimate.from_moments([0.5], [[0.01]], quantity=jp.Quantity("score", highest=0.3))


def test_rows_must_not_relabel_a_dict():
    P = jp.Measure.from_frame(pd.DataFrame({"y": [1.0, 2.0, 4.0]}))
    with pytest.raises(jp.InputError, match="another order"):
        jp.estimate(lambda P: {"B": P.mean("y"), "A": -P.mean("y")}, P, rows={"arm": ["A", "B"]})


def test_a_report_takes_nested_results_and_lays_out_a_combined_plot(tmp_path):
    jp.write_report(tmp_path / "report.html", {"Primary": {"both": both()}})
    assert "Primary.both" in (tmp_path / "report.html").read_text()
    axes = both().plot()
    axes[0].figure.canvas.draw()
    assert min(ax.get_position().height for ax in axes) > 0.2
    pyplot.close("all")
