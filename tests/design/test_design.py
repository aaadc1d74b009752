import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxplat as jp
from tests.designs_for_tests import MIX, binary, small
from tests.trials_for_tests import quietly

BIG = [{"end": 2, "per_arm": 12_000, "strata": MIX}]
PIECES = {"low": {"breaks": [1.5, 4], "rates": [0.3, 0.0, 0.1]}, "high": {"breaks": [1], "rates": [0.1, 0.5]}}
WANING = {"A": {"hazard_ratio": [0.2, 0.9], "breaks": [2]}, "B": 0.7}


def cumulative_hazard(stratum, origin, time, arm):
    """Of PIECES and WANING, written out."""

    def baseline(s):
        return (
            0.3 * np.minimum(s, 1.5) + 0.1 * np.maximum(s - 4, 0)
            if stratum == "low"
            else 0.1 * s + 0.4 * np.maximum(s - 1, 0)
        )

    early, late = {"control": (1, 1), "A": (0.2, 0.9), "B": (0.7, 0.7)}[arm]
    turn = baseline(origin + np.minimum(time, 2))
    return early * (turn - baseline(origin)) + late * (baseline(origin + time) - turn)


def uniform(values):
    return stats.kstest(values, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("clock", ["enrollment", "calendar"])
def test_event_times_follow_the_hazards(clock):
    rows = small(windows=BIG, strata=PIECES, arms=WANING, clock=clock, dropout=None, cut=1e5).sample(1).to_frame()
    assert rows.event.all()
    assert uniform(rows.entry / 2)
    assert stats.binomtest((rows.stratum == "low").sum(), len(rows), 0.6).pvalue > 1e-3
    for (arm, stratum), cell in rows.groupby(["arm", "stratum"], observed=True):
        assert uniform(np.exp(-cumulative_hazard(stratum, cell.entry * (clock == "calendar"), cell.time, arm)))


@pytest.mark.parametrize("clock", ["enrollment", "calendar"])
def test_the_population_gives_the_true_risks(clock):
    def risk(arm):
        def at(entry):
            return sum(
                p * -np.expm1(-cumulative_hazard(z, entry * (clock == "calendar"), 3.3, arm)) for z, p in MIX.items()
            )

        return integrate.quad(at, 0, 2, points=[0.7, 1, 1.5])[0] / 2

    truth = jp.relative_risk(small(windows=BIG, strata=PIECES, arms=WANING, clock=clock).population(3.3), 3.3)
    np.testing.assert_allclose(truth.value, np.array([risk("A"), risk("B")]) / risk("control"), rtol=1e-4)


def test_any_estimand_has_a_true_value():
    P = small().population().measure()
    mean = jp.restricted_mean(P.given(arm="A", stratum="high"), 6)
    assert mean == pytest.approx(-np.expm1(-6 * 0.048) / 0.048, rel=1e-6)


def test_dropout_by_stratum_and_the_cut():
    strata = {"low": {"rate": 0.0, "dropout": {"uniform": 5}}, "high": {"rate": 0.0}}
    rows = small(windows=BIG, strata=strata, dropout={"rate": 2.0}, cut=100).sample(2).to_frame()
    assert uniform(rows.time[rows.stratum == "low"] / 5)
    assert uniform(np.exp(-2 * rows.time[rows.stratum == "high"]))
    early = small(windows=BIG, cut=1.5).sample(2).to_frame()
    assert (early.entry + early.time).max() == pytest.approx(1.5)
    assert stats.binomtest(len(early), 36_000, 0.75).pvalue > 1e-3


def test_competing_hazards_and_ratios_by_window():
    design = small(
        arms={"A": {"by_window": [0.2, 0.8], "competing_hazard_ratio": 2}},
        strata={"all": {"rate": 0.1, "competing_rate": 0.05}},
        windows=[{"end": 1, "per_arm": 20_000}, {"end": 2, "per_arm": 20_000}],
    )
    own = np.array([0.02, 0.08])
    truth = own / (own + 0.1) * -np.expm1(-6 * (own + 0.1)) / (0.1 / 0.15 * -np.expm1(-0.9))
    np.testing.assert_allclose(jp.relative_risk(design.population(6), 6, by="window").value, truth, rtol=1e-9)
    sampled = jp.relative_risk(design.sample(3), 6, by="window")
    assert (np.abs(sampled.value - truth) < 3.5 * sampled.std_error).all()


def test_binary_outcomes_and_randomized_sizes():
    rows = binary({"A": 0.5, "B": 2.0}, per_arm=20_000, allocation="randomized").sample(1).to_frame()
    sizes, events = (rows.groupby("arm", observed=True).event.agg(how).to_numpy() for how in ("size", "sum"))
    assert (sizes.sum(), len(set(sizes))) == (60_000, 3)
    assert stats.chisquare(sizes).pvalue > 1e-3
    assert all(stats.binomtest(d, n, p).pvalue > 1e-3 for d, n, p in zip(events, sizes, [0.1, 0.05, 0.2], strict=True))


def test_a_cut_at_a_target_number_of_events():
    design = small(cut=None, target_events=120)
    assert [design.sample(seed).to_frame().event.sum() for seed in range(3)] == [120] * 3
    population = design.population(censored=True)
    assert population.mass[population.event == 1].sum() == pytest.approx(120, rel=1e-3)


def test_a_users_event_times_get_a_sampled_population():
    def weibull(key, arm, window, stratum, entry):
        return (jax.random.exponential(key, arm.shape) / jnp.array([0.02, 0.01])[arm]) ** 0.5

    design = jp.Design(arms={"A": {}}, windows=[{"end": 1, "per_arm": 50_000}], cut=9, event_times=weibull)
    with pytest.warns(jp.AnalysisWarning, match="one sample"):
        truth = jp.relative_risk(design.population(), 5)
    assert truth.value[0] == pytest.approx(np.expm1(-0.25) / np.expm1(-0.5), abs=0.004)
    with pytest.raises(jp.InputError, match="negative or NaN"):
        design.replace(event_times=lambda key, arm, window, stratum, entry: -entry).sample()


def test_the_ten_vaccine_design():
    design = jp.designs.ten_vaccines()
    assert (design.participants, design.separate_trials().participants) == (40_400, 69_800)
    truth = jp.relative_risk(design.population(6), 6).sel(arm=["V2", "V5", "V7", "V9"])
    np.testing.assert_allclose(truth.value, [0.9036, 0.6098, 0.4098, 0.3086], atol=1e-4)


def test_the_ready_made_designs_are_those_of_the_files(reference):
    for name, as_described in (("ten-vaccines", False), ("ten-vaccines-as-described", True)):
        assert jp.Design.from_toml(reference / "designs" / f"{name}.toml") == jp.designs.ten_vaccines(as_described)


def test_separate_trials_share_no_control():
    with quietly():
        rr = jp.relative_risk(small().separate_trials().sample(1), 6)
    assert rr.covariance[0, 1] == pytest.approx(0, abs=1e-18)


def test_a_sample_depends_only_on_the_seed_and_number():
    rows = small().sample(1).to_frame()
    assert list(rows) == ["time", "event", "arm", "window", "stratum", "entry"]
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        assert small(name="other").sample(1).to_frame().equals(rows)
    assert not rows.time.equals(small().sample(1, replicate=1).to_frame().time)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_toml_round_trip_however_it_is_saved(tmp_path, encoding, newline):
    design = small(name="Étude", arms=WANING, strata=PIECES, clock="calendar")
    (tmp_path / "d.toml").write_text(design.to_toml(), encoding, newline=newline)
    assert jp.Design.from_toml(tmp_path / "d.toml") == design


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dropuot": {"rate": 1}}, "Did you mean 'dropout'"),
        ({"arms": {"A": {"hazard_ration": 1}, "B": 1}}, "arms.A.*Did you mean 'hazard_ratio'"),
        ({"arms": {"A": -1, "B": 1}}, "arms.A.hazard_ratio must be"),
        ({"arms": {"a": 1, "B": 1}}, "window 1.*no arm 'A'"),
        ({"cut": None}, "needs cut"),
        ({"cut": 0.5}, "before arm 'B' opens"),
        ({"format": 2}, "format 2"),
        ({"strata": PIECES}, "clock ="),
        ({"windows": [{"end": 1, "per_arm": 10.5, "strata": MIX}]}, "per_arm of window 1"),
        ({"windows": [{"end": 1, "per_arm": 10, "strata": {"low": 0.5}}]}, "sum to 0.5"),
        ({"windows": [{"start": 2, "end": 1, "per_arm": 10, "strata": MIX}]}, "must come after"),
        ({"target_events": 10**6}, "target_events"),
    ],
)
def test_a_bad_field_is_named(changes, message):
    with pytest.raises(jp.InputError, match=message):
        small(**changes)
