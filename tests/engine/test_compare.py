import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxplat as jp
from jaxplat.compute import backend
from jaxplat.compute.sorting import grouped, order_by_block_and_time, true_positions
from jaxplat.engine.layout import Sizes, layout_for
from tests import closed_form
from tests.trials_for_tests import as_trial, assert_same, binary, compilations, platform, quietly

TIMES = [5, 10]
SORT = jax.jit(order_by_block_and_time, static_argnums=1, static_argnames="exact")
seeds = st.integers(0, 10**6)


def assert_matches_closed_form(frame, times=TIMES, curve="kaplan-meier", by=None, trial=None, **options):
    rr = jp.relative_risk(trial or as_trial(frame), times, curve=curve, by=by, **options)
    labels, value, influence = closed_form.relative_risks(frame, times, curve, by_stratum=bool(by))
    order = [labels.index((row[2] if by else None, row[1], row[0])) for row in rr.rows.labels]
    influence = influence[:, order]
    np.testing.assert_allclose(rr.value, value[order], rtol=1e-11)
    np.testing.assert_allclose(rr.influence, influence, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(rr.covariance, influence.T @ influence / len(frame) ** 2, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("curve", ["kaplan-meier", "nelson-aalen"])
@pytest.mark.parametrize("by", [None, "stratum"])
@pytest.mark.parametrize("tied", [False, True])
def test_the_papers_influence_functions(curve, by, tied):
    assert_matches_closed_form(platform(tied=tied), curve=curve, by=by)


def test_adjustment_choices(frame):
    trial = as_trial(frame)
    assert_matches_closed_form(frame.assign(stratum="all"), trial=trial, adjust=False)
    crossed = frame.assign(stratum=frame.stratum + frame.window.astype(str))
    assert_matches_closed_form(crossed, trial=trial, adjust=["stratum", "window"])
    # Merging is for adjustment alone: A keeps the controls of windows 1 and 2, and gains none from 3.
    merged = frame.assign(stratum=frame.window > 1)
    assert_matches_closed_form(merged, trial=trial.merge_windows([2, 3]), adjust=["window"])


def test_every_expected_relative_risk(reference, colon):
    platcov, amp = (pd.read_csv(reference / "data" / f"{name}.csv") for name in ("platcov", "amp-synthetic"))
    roles = ("time", "event", "arm", "control", "window", "covariates")
    cases = {
        "platcov": (platcov, ("day", "cleared", "arm", "No study drug", "epoch", "baseline_load"), None),
        "amp-synthetic": (amp, ("X", "Delta", "A", 0, "W", "Z"), "Z"),
        "colon": (colon, ("time", "status", "rx", "Obs", None, ["node4", "sex"]), None),
    }
    expected = pd.read_csv(reference / "expected" / "relative-risks.csv").fillna("")
    assert len(expected) == 32
    for (data, curve, level, time), rows in expected.groupby(["data", "curve", "by", "time"]):
        frame, columns, by = cases[data]
        trial = jp.Trial.from_frame(frame, **dict(zip(roles, columns, strict=True)))
        with quietly():
            rr = jp.relative_risk(trial, expected.time[expected.data == data], by=by, curve=curve)
        rr = rr.sel(time=time, **({by: level} if by else {}))
        assert [str(arm).removesuffix(".0") for arm in rr.to_frame().arm] == rows.arm.tolist()
        ours = np.column_stack([rr.value, rr.std_error, rr.covariance[-1]])
        np.testing.assert_allclose(ours, rows[["estimate", "std_error", "covariance_with_last_arm"]], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:It looks like your weights")
def test_colon_matches_lifelines_and_its_finite_differences(colon):
    lifelines = pytest.importorskip("lifelines")

    def by_lifelines(weights):
        def risk(arm):
            total = 0
            for _, stratum in colon.assign(w=weights).groupby("node4"):
                cell = stratum[stratum.rx == arm]
                fit = lifelines.KaplanMeierFitter().fit(cell.time, cell.status, weights=cell.w)
                total += (1 - fit.predict(1826)) * stratum.w.sum()
            return total

        return np.array([risk("Lev"), risk("Lev+5FU")]) / risk("Obs")

    trial = jp.Trial.from_frame(colon, time="time", event="status", arm="rx", control="Obs", covariates="node4")
    rr = jp.relative_risk(trial, 1826)
    np.testing.assert_allclose(rr.value, by_lifelines(1.0), rtol=1e-12)
    for i in colon.groupby(["rx", "status"]).head(1).index:
        step = 1e-3 * (colon.index == i)
        slope = len(colon) * (by_lifelines(1 + step) - by_lifelines(1 - step)) / 2e-3
        np.testing.assert_allclose(rr.influence[i], slope, atol=1e-6)


def test_binary_counts_by_hand():
    rr = jp.relative_risk(binary({"control": 80, "A": 20, "B": 40}, 1000))
    assert "time" not in rr.to_frame()
    shared = 1 / 80 - 1 / 1000
    log_covariance = shared + np.diag([1 / 20 - 1 / 1000, 1 / 40 - 1 / 1000])
    np.testing.assert_allclose(rr.covariance, np.outer([0.25, 0.5], [0.25, 0.5]) * log_covariance, rtol=1e-12)


def test_separate_trials_are_uncorrelated():
    frame = platform(schedule={"A": [1], "B": [2]})
    rr = jp.relative_risk(as_trial(frame), 10)
    assert abs(rr.covariance[0, 1]) < 1e-18
    assert_same(rr.sel(arm="B"), jp.relative_risk(as_trial(frame[frame.window == 2]), 10))


def test_matched_placebos_are_pooled(frame):
    split = frame.assign(arm=frame.arm.where(frame.arm != "control", np.where(frame.index % 2, "pill", "shot")))
    trial = as_trial(split, control=["pill", "shot"])
    assert_same(jp.relative_risk(trial, TIMES), jp.relative_risk(as_trial(frame), TIMES))
    assert trial.to_frame().arm.tolist() == split.arm.tolist()


def test_risks_and_counts_are_one_call_away(frame):
    trial = as_trial(frame)
    ratio = jp.adjusted_risk(trial, TIMES).transform(lambda risks: risks[::2] / risks[1::2])
    assert_same(ratio, jp.relative_risk(trial, TIMES))
    row = jp.event_counts(trial, TIMES).query("arm == 'A' and time == 5").iloc[0]
    events = frame[(frame.window < 3) & (frame.time <= 5)].groupby("arm").event.sum()
    assert row.iloc[2:].tolist() == [120, events["A"], 120, events["control"]]


@given(seeds)
def test_row_order_labels_and_time_units_do_not_matter(seed):
    frame = platform(seed, tied=seed % 2)
    changed = frame.sample(frac=1, random_state=seed)
    changed = changed.assign(time=changed.time * 7, arm=changed.arm.replace({"A": "V10", "B": "V9", "C": "V2"}))
    with quietly():
        rr, other = jp.relative_risk(as_trial(frame), 10), jp.relative_risk(as_trial(changed), 70)
    assert other.to_frame().arm.tolist() == ["V2", "V9", "V10"]
    np.testing.assert_allclose(other.value[::-1], rr.value, rtol=1e-12)
    np.testing.assert_allclose(other.influence[:, ::-1], rr.influence[changed.index], atol=1e-10)


@given(seeds)
def test_counts_equal_repeated_rows(seed):
    frame = platform(seed, tied=True)
    frame["n"] = np.random.default_rng(seed).integers(0, 4, len(frame))
    with quietly():
        counted = jp.relative_risk(as_trial(frame, counts="n"), TIMES)
        assert_same(counted, jp.relative_risk(as_trial(frame.loc[frame.index.repeat(frame.n)]), TIMES))


def uncompressed(P):
    def risk(arm):
        concurrent = P.given(window=[1, 2])
        strata = ("z0", "z1")
        return sum(concurrent.prob(stratum=z) * jp.risk(concurrent.given(arm=arm, stratum=z), TIMES) for z in strata)

    return risk("A") / risk("control")


@given(seeds)
def test_compressed_equals_uncompressed(seed):
    trial = as_trial(platform(seed, tied=seed % 2))
    with quietly():
        assert_same(jp.relative_risk(trial, TIMES).sel(arm="A"), jp.estimate(uncompressed, trial.measure()))


def test_one_large_block_pads_no_others():
    sizes = np.full((11, 20), 30)
    sizes[3, 7] = 200_000
    needed = Sizes(sizes, sizes[1:].sum(axis=1) + sizes[0].sum())
    assert layout_for(needed, needed).starts[-1] < 1.4 * sizes.sum()


def test_blocks_of_very_different_sizes():
    large = platform(1, 25_000, {"B": [2]}, strata=1)
    with quietly():
        assert_matches_closed_form(pd.concat([platform(0, 150, strata=4), large], ignore_index=True), by="stratum")


def test_a_long_curve_is_batched_over_times(monkeypatch):
    monkeypatch.setattr(backend.Cpu, "derivatives_at_once", 10_000)
    assert_matches_closed_form(platform(), times=list(np.linspace(4, 15, 23)))


def test_a_similar_trial_does_not_compile_again():
    def odds_ratio(arm, t):
        active, control = arm.standardize(lambda P: jp.risk(P, t))
        return active / (1 - active) * (1 - control) / control

    first = jp.compare(as_trial(platform(0, 1000)), odds_ratio, TIMES, scale="log")
    with compilations() as compiled:
        for seed in range(1, 6):
            jp.compare(as_trial(platform(seed, 980 + 10 * seed)), odds_ratio, TIMES, scale="log")
    assert compiled == []
    risks = jp.adjusted_risk(as_trial(platform(0, 1000)), TIMES)
    assert_same(first, risks.transform(lambda p: (p / (1 - p))[::2] / (p / (1 - p))[1::2]))


def test_kept_columns_and_the_comparisons_measure(frame):
    frame["titre"] = np.random.default_rng(0).normal(1, 1, len(frame))

    def difference(P):
        return P.given(active=True).mean(jnp.log(P["titre"])) - P.given(active=False).mean(jnp.log(P["titre"]))

    trial = as_trial(frame, keep="titre")
    ours = jp.compare(trial, lambda arm, t: difference(arm.measure.given(arm.measure["titre"] > 0)), 10, by="stratum")
    direct = jp.estimate(
        lambda P: difference(P.given(P["titre"] > 0, arm=["B", "control"], window=[2, 3], stratum="z1")),
        trial.measure(),
    )
    assert_same(ours.sel(arm="B", stratum="z1"), direct)


def test_going_around_the_weights_is_refused(frame):
    with pytest.raises(jp.InputError, match="around the weights"):
        jp.compare(as_trial(frame), lambda arm, t: arm.standardize(lambda P: jnp.mean(P["event"]))[0], 10)


def test_nothing_past_the_horizon_is_answered_in_silence(frame):
    trial = as_trial(frame)

    def later(arm, t):
        return jnp.divide(*arm.standardize(lambda P: jp.risk(P, 2 * t)))

    with pytest.warns(jp.AnalysisWarning, match="horizon"):
        assert np.isnan(jp.compare(trial, later, 5).value).all()
    with pytest.raises(jp.InputError, match="past the horizon"):
        jp.compare(trial, lambda arm, t: jp.risk(arm.measure, 10), 5)
    with pytest.warns(jp.AnalysisWarning, match="cut off"):
        jp.compare(trial, lambda arm, t: arm.standardize(lambda P: P.mean(P["time"]))[0], 5)
    assert_same(jp.compare(trial, later, 5, horizon=10), jp.relative_risk(trial, 10))


def test_trials_pass_through_jit_and_vmap():
    trials = [as_trial(platform(seed, tied=seed)) for seed in (0, 1)]
    with jax.enable_x64():
        batch = jax.vmap(lambda trial: jp.relative_risk(trial, TIMES, by="stratum", curve="nelson-aalen"))
        results = jax.jit(batch)(jax.tree.map(lambda *x: np.stack(x), *trials))
    for i, trial in enumerate(trials):
        traced = jax.tree.map(lambda x, i=i: np.asarray(x[i]), results)
        eager = jp.relative_risk(trial, TIMES, by="stratum", curve="nelson-aalen")
        assert_same(traced, eager)
        np.testing.assert_allclose(traced.influence, eager.influence, atol=1e-10)


@given(seeds)
def test_traced_selection_and_sorting_are_exact(seed):
    rng = np.random.default_rng(seed)
    mask, block, censored = rng.random(200) < rng.random(), rng.integers(3, size=200), rng.random(200) < 0.5
    time = rng.integers(1, 9, 200) + rng.integers(3, size=200) * 2e-16 * (seed % 2)  # closer than the sort key's ticks
    with jax.enable_x64():
        chosen, found = jax.jit(true_positions, static_argnums=1)(mask, 150)
        order, _ = SORT(block, 2**20, time, censored, exact=True)
        quick, is_right = SORT(block, 2**20, time, censored, exact=False)
        regrouped = jax.jit(grouped, static_argnums=2)(np.lexsort((censored, time)), block, 3)
    np.testing.assert_array_equal(chosen[: int(found)], np.flatnonzero(mask)[:150])
    np.testing.assert_array_equal(order, np.lexsort((censored, time, block)))
    np.testing.assert_array_equal(regrouped, order)
    assert not is_right or (quick == order).all()
    assert is_right or seed % 2


def test_traces_are_reused_only_for_an_estimand_that_has_not_changed(frame):
    trial, setting = as_trial(frame), {"side": 0, "pools": False}

    def risk(arm, t):
        if setting["pools"]:
            return arm.over_strata(lambda P: jp.risk(P, t))
        return arm.standardize(lambda P: jp.risk(P, t))[setting["side"]]

    active, control = jp.adjusted_risk(trial, 3).value.reshape(-1, 2).T
    np.testing.assert_allclose(jp.compare(trial, risk, 3).value, active)
    setting["side"] = 1
    np.testing.assert_allclose(jp.compare(trial, risk, 3).value, control)
    setting["pools"] = True
    pooled = jp.compare(trial, risk, 3).value
    assert ((pooled - active) * (pooled - control) < 0).all()


def test_a_pure_estimand_is_traced_again_when_it_loses_its_times(frame):
    @jp.pure
    def risk(arm, t=1.0):
        return arm.standardize(lambda P: jp.risk(P, t))[0]

    trial = as_trial(frame)
    at_one, at_three = jp.compare(trial, risk, [1, 3]).value.reshape(2, -1)
    np.testing.assert_allclose(jp.compare(trial, risk, 3).value, at_three)
    np.testing.assert_allclose(jp.compare(trial, risk, horizon=3).value, at_one)
