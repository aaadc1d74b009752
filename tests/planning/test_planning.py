import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxplat as jp
from tests.designs_for_tests import analysis, binary, small
from tests.trials_for_tests import quietly

pytestmark = pytest.mark.xdist_group("planning")


def threshold_test(trial):
    return jp.noninferiority(jp.relative_risk(trial), "A", 0, threshold=0.8)


def log_variance(risks, sizes):
    return sum((1 - p) / p / n for p, n in zip(risks, sizes, strict=True))


def test_standard_errors_allow_for_dropout_and_the_cut():
    design = small(
        arms={"A": 0.5},
        strata={"all": {"rate": 0.1}},
        windows=[{"end": 4, "per_arm": 2000}],
        dropout={"rate": 0.1},
        cut=7,
    )

    def followed(s):
        return np.exp(-0.1 * s) * min((7 - s) / 4, 1)

    def relative_variance(rate):  # Greenwood's, of the risk at 5
        greenwood = integrate.quad(lambda s: rate * np.exp(rate * s) / followed(s), 0, 5, points=[3])[0]
        return greenwood / 2000 / np.expm1(5 * rate) ** 2

    plan = jp.expected(design, lambda trial: jp.relative_risk(trial, 5))
    truth = np.expm1(-0.25) / np.expm1(-0.5)
    events = sum(
        integrate.quad(lambda s, r=r: 2000 * r * np.exp(-r * s) * followed(s), 0, 7, points=[3])[0] for r in (0.1, 0.05)
    )
    assert plan["result"].value[0] == pytest.approx(truth, rel=1e-9)
    assert plan["result"].std_error[0] == pytest.approx(
        truth * (relative_variance(0.1) + relative_variance(0.05)) ** 0.5, rel=1e-4
    )
    assert plan.events == pytest.approx(events, rel=1e-3)


def below(events, others, size, limit):
    """Whether the usual interval for a ratio of two proportions lies below `limit`."""
    return np.log(limit * others / events) > 1.959964 * np.sqrt(1 / events + 1 / others - 2 / size)


def test_the_power_of_two_comparisons_against_binomial_draws():
    def tests(trial):
        rr = jp.relative_risk(trial)
        return {
            "test": jp.noninferiority(rr, "A", 1.4, 0.7, contrast="ratio"),
            "own": jp.compare(trial, lambda arm: arm.standardize(lambda P: P.mean("event"))[0]),
        }

    plan = jp.expected(binary({"A": 0.5, "B": 0.55}), tests)
    control, a, b = np.random.default_rng(1).binomial(1000, [0.1, 0.05, 0.055], (400_000, 3)).T
    passes = below(a, control, 1000, 0.7) & below(a, b, 1000, 1.4)
    assert plan["test"].to_frame().power[0] == pytest.approx(passes.mean(), abs=0.006)
    np.testing.assert_allclose(plan["own"].std_error ** 2, [0.05 * 0.95 / 1000, 0.055 * 0.945 / 1000])


@pytest.mark.slow
def test_the_chance_of_ruling_an_arm_out_as_best_matches_simulation():
    def best(trial):
        return jp.best_arms(jp.relative_risk(trial))

    design = binary({"A": 0.6, "B": 0.6, "C": 0.7}, risk=0.3, per_arm=1500)
    power = jp.expected(design, best)["result"].power
    simulated = jp.simulate(design, best, 4000, seed=1).summary()
    assert (np.abs(power - simulated.rejection_rate) < 4 * simulated.rejection_rate_mcse).all()
    assert 0.5 < power[2] < 0.9
    equal = binary({"A": 0.6, "B": 0.6, "C": 0.6}, risk=0.3, per_arm=1500)
    np.testing.assert_allclose(jp.expected(equal, best)["result"].power, 0.05, atol=1e-4)


def test_the_constancy_test_has_its_level_as_power_where_constancy_holds():
    windows = [{"per_arm": 1000}, {"per_arm": 1000}]
    power = jp.expected(binary({"A": 0.5, "B": {"by_window": [0.3, 0.9]}}, windows=windows), jp.constancy_test)[
        "result"
    ].power
    shift = np.log(3) / log_variance([0.1, 0.1, 0.03, 0.09], [1000] * 4) ** 0.5
    np.testing.assert_allclose(power[:2], [0.05, stats.norm.sf(1.959964 - shift)], atol=1e-5)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (binary({"A": 0.05}), "fewer than 10 events"),
        (small(cut=5), "carried forward"),
        (small(cut=3.5).scaled(20), "Censoring biases"),
        (
            small(
                arms={"A": 0.9},
                clock="calendar",
                cut=30,
                strata={"all": {"breaks": [10], "rates": [0.01, 0.6]}},
                windows=[{"end": 1, "per_arm": 500}, {"start": 10, "end": 11, "per_arm": 500}],
            ),
            "overstates the true spread",
        ),
    ],
)
def test_a_plan_warns_where_the_approximation_fails(design, message):
    with pytest.warns(jp.AnalysisWarning) as caught:
        plan = jp.expected(design, lambda trial: jp.relative_risk(trial, None if design.outcome == "binary" else 6))
    assert plan.notes == tuple(str(warning.message) for warning in caught)
    assert message in " ".join(plan.notes)


def test_power_allows_for_a_standard_error_that_moves():
    """Against 200,000 trials' Wald tests in plain NumPy."""
    n, margin = 1500, 0.05
    control, one, other = np.random.default_rng(1).binomial(n, [0.1, 0.04, 0.06], (200_000, 3)).T
    variance = (
        (one * (1 - one / n) + other * (1 - other / n)) + (one - other) ** 2 * (1 / control - 1 / n)
    ) / control**2
    power = ((margin - (one - other) / control) / variance**0.5 > 1.959964).mean()
    design = binary({"A": 0.4, "B": 0.6}, per_arm=n)
    plan = jp.expected(design, lambda trial: jp.noninferiority(jp.relative_risk(trial), "A", margin))
    assert plan["result"].power[0] == pytest.approx(power, abs=0.012)


def test_sample_sizes_against_exact_power_and_the_textbook_width():
    design, variance = binary({"A": 0.5}), log_variance([0.1, 0.05], [1, 1])
    found = jp.sample_size(design, threshold_test, power=0.9)
    size, events = found.participants // 2, np.arange(1, 400)
    chances = np.outer(*(stats.binom.pmf(events, size, risk) for risk in (0.05, 0.1)))
    assert chances[below(events[:, None], events, size, 0.8)].sum() == pytest.approx(0.9, abs=0.01)
    assert found.plan["result"].power[0] >= 0.9
    narrow = jp.sample_size(design, jp.relative_risk, width=0.21, scale="linear")
    assert narrow.participants == 2 * np.ceil(variance * (stats.norm.isf(0.025) / 0.21) ** 2)


def test_the_size_found_is_the_smallest():
    found = jp.sample_size(small(), analysis, power=0.8, rows={"time": 3, "margin": 1.0})
    powers = [jp.expected(small().scaled(f), analysis)["test"].power[0] for f in (found.factor, found.factor - 1 / 300)]
    assert powers[0] >= 0.8 > powers[1]


def test_a_candidate_inside_the_null_is_unreachable():
    with pytest.warns(jp.AnalysisWarning, match="null hypothesis is true"):
        found = jp.sample_size(binary({"A": 0.8}), threshold_test, power=0.9)
    assert (found.reachable, found.design, found.participants) == (False, None, np.inf)


@pytest.mark.parametrize("arms", [4, 9])
def test_the_square_root_rule(arms):
    design = binary({f"V{i}": 1.0 for i in range(arms)}, per_arm=1200)
    control, *active = jp.optimize_allocation(design).enrollment()[1]
    assert control + sum(active) == design.participants
    np.testing.assert_allclose(control / np.array(active), arms**0.5, rtol=2e-3)


@pytest.mark.slow
def test_other_objectives_match_their_closed_forms():
    design = binary({"A": 0.3, "B": 0.9}, per_arm=3000)
    risks = np.array([0.1, 0.03, 0.09])

    def variances(sizes):
        return [(risks[a] / 0.1) ** 2 * log_variance(risks[[0, a]], sizes[[0, a]]) for a in (1, 2)]

    def sizes(*args, **options):
        return jp.optimize_allocation(design, *args, **options).enrollment()[1].to_numpy()

    best = optimize.minimize(
        lambda x: np.log(max(variances(np.append(x, 9000 - x.sum())))), [3000, 1000], method="Nelder-Mead"
    )
    assert max(variances(sizes("worst-variance"))) == pytest.approx(np.exp(best.fun), rel=2e-3)
    # A log-ratio of two arms does not involve the control, and Neyman's allocation serves it best.
    spread = np.sqrt((1 - risks) / risks)
    contrasted = sizes(analysis=lambda trial: jp.relative_risk(trial).pairwise("log-ratio"), floor={"control": 500})
    np.testing.assert_allclose(contrasted, [500, *(8500 * spread[1:] / spread[1:].sum())], atol=1)
    own = sizes(lambda rr: jnp.log(rr.covariance[0, 0]), floor=400)
    np.testing.assert_allclose(own, [*(8600 * spread[:2] / spread[:2].sum()), 400], atol=1)

    def test(trial):
        return jp.noninferiority(jp.relative_risk(trial).sel(arm="A"), "A", 0, 0.4)

    def exact_power(sizes):
        own, controls = np.arange(1, 500)[:, None], np.arange(1, 700)
        variance = 1 / own - 1 / sizes[1] + 1 / controls - 1 / sizes[0]
        rejects = np.log(0.4 * controls / sizes[0] / own * sizes[1]) > 1.959964 * np.sqrt(variance)
        return (stats.binom.pmf(own, sizes[1], 0.03) * stats.binom.pmf(controls, sizes[0], 0.1) * rejects).sum()

    # The standard error moves with the estimate, so the most power needs more controls than the least variance does.
    powered = sizes("power", analysis=test, floor=400)
    assert exact_power(powered) > exact_power(own)
    nearby = [design.resized((powered + np.array([shift, -shift, 0]))[:, None]) for shift in (-30, 0, 30)]
    assert np.argmax([jp.expected(each, test)["result"].power[0] for each in nearby]) == 1


@pytest.mark.slow
def test_an_allocation_lets_an_event_driven_cut_move():
    arms, strata, windows = {"A": 0.4}, {"all": {"rate": 0.03}}, [{"end": 6, "per_arm": 500}]
    design = jp.Design(arms=arms, strata=strata, windows=windows, target_events=200)
    with quietly():
        best = jp.optimize_allocation(design, analysis=jp.hazard_ratio).enrollment().to_numpy()
        nearby = [design.resized(best + np.array([[shift], [-shift]])) for shift in (-15, 0, 15)]
        assert np.argmin([jp.expected(each, jp.hazard_ratio)["result"].std_error[0] for each in nearby]) == 1


def test_an_allocation_keeps_its_totals_and_its_ratios(tmp_path):
    best = jp.optimize_allocation(small(), times=6, window_totals=True)
    sizes = best.enrollment()
    assert sizes.sum().tolist() == [300, 900]
    assert sizes.loc["A", 1] / sizes.loc["control", 1] == pytest.approx(
        sizes.loc["A", 2] / sizes.loc["control", 2], abs=0.01
    )
    before, after = ((jp.expected(d, analysis)["rr"].sel(time=6).std_error ** 2).mean() for d in (small(), best))
    assert after < 0.97 * before
    best.to_toml(tmp_path / "best.toml")
    assert jp.Design.from_toml(tmp_path / "best.toml") == best


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"analysis": analysis, "result": "rr", "equal_ratios": False}, "bias an analysis that pools"),
        ({"times": 6, "floor": 500}, "floors take 2,500"),
        ({"times": 6, "window_totals": [1]}, "one for each window"),
        ({"analysis": analysis}, "Name the Estimate"),
        (
            {"objective": "power", "analysis": lambda t: jp.noninferiority(jp.relative_risk(t, 6), "B", 0.1)},
            "null hypothesis is true",
        ),
    ],
)
def test_a_bad_optimization_is_refused(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.optimize_allocation(small(), **options)


def test_free_ratios_with_adjustment_for_window():
    design = binary({"A": 1.0, "B": 1.0}, windows=[{"per_arm": 1000, "arms": ["A"]}, {"per_arm": 1000, "arms": ["B"]}])
    assert (jp.optimize_allocation(design, equal_ratios=False).enrollment().to_numpy() == design.enrollment()).all(
        axis=None
    )


def test_efficiency_in_one_window():
    found = jp.efficiency(binary({"A": 1.0, "B": 1.0}), "ratio", separate_participants=3000)
    assert (found.rho, found.kappa) == (0.75, 1.0)
    assert found.to_frame().width_ratio[0] == pytest.approx((0.5 * 0.75) ** 0.5)


CONTRASTS = ["difference", "ratio", "log-ratio", lambda a, b: jnp.sqrt(a) - b**2, lambda a, b: b / (1 + a)]


@pytest.mark.parametrize("overlap", [True, False])
@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_sharing_controls_never_widens_with_one_stratum(overlap, seed):
    rng = np.random.default_rng(seed)
    is_open = np.eye(3, dtype=bool) | (overlap & (rng.random((3, 3)) < 0.6))
    windows = [
        {
            "end": w + 1,
            "per_arm": int(rng.integers(200, 900)),
            "control_size": int(rng.integers(200, 900)),
            "arms": [arm for arm, holds in zip("ABC", is_open[:, w], strict=True) if holds],
        }
        for w in range(3)
    ]
    strata = {"all": {"breaks": [2.0], "rates": rng.uniform(0.02, 0.3, 2).tolist()}}
    design = small(
        arms=dict(zip("ABC", rng.uniform(0.2, 1.5, 3).tolist(), strict=True)),
        strata=strata,
        windows=windows,
        clock="calendar",
    )
    theta = CONTRASTS[seed % len(CONTRASTS)]
    assert jp.check_contrast(theta).c4
    with quietly():
        found = jp.efficiency(design, theta, 4)
    assert found.rho == found.kappa
    assert (found.to_frame().width_ratio <= 1 + 1e-10).all()
    assert overlap or np.allclose(found.to_frame().width_ratio, 1, rtol=1e-10, atol=0)


def test_adjustment_can_break_the_theorem():
    """Two arms that work in opposite strata, as a table of expected counts."""
    risks = {"control": (0.95, 0.95), "A": (0.9, 0.1), "B": (0.1, 0.9)}
    rows = [(a, z, y, 1000 * (p if y else 1 - p)) for a, ps in risks.items() for z, p in enumerate(ps) for y in (0, 1)]
    table = pd.DataFrame(rows, columns=["arm", "z", "y", "n"]).round()
    apart = pd.concat([table[table.arm != other].assign(w=other) for other in "AB"])
    shared, separate = (
        jp.relative_risk(
            jp.Trial.from_frame(x, arm="arm", control="control", event="y", covariates="z", counts="n", window=w)
        )
        .pairwise("difference")
        .std_error[0]
        for x, w in ((table, None), (apart, "w"))
    )
    assert shared / separate == pytest.approx(1.036, abs=1e-3)
