"""Crashes, leaks and waits, and messages that could mislead."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxplat as jp
from jaxplat.compute import compilation
from jaxplat.simulation import cluster
from tests.designs_for_tests import analysis, binary, small
from tests.trials_for_tests import as_trial, compilations, platform, quietly

CASES = Path(__file__).parents[1] / "cases"


@pytest.mark.slow
def test_four_hundred_times_take_a_handful_of_compilations():
    trial = as_trial(platform())
    with compilations() as names, quietly():
        values = [jp.relative_risk(trial, t).value for t in np.linspace(2, 18, 400)]
    assert len(names) <= 12
    np.testing.assert_allclose(values[-1], jp.relative_risk(trial, [2, 18]).sel(time=18).value)


@pytest.mark.skipif(sys.platform != "linux", reason="it counts Linux's memory maps")
@pytest.mark.slow
def test_many_estimands_leave_a_bounded_number_of_memory_maps(monkeypatch):
    P = jp.Measure.from_frame(pd.DataFrame({"y": np.linspace(0.9, 1.1, 20)}))
    monkeypatch.setattr(compilation, "_executables", compilation.Recent(6))  # so that a short loop fills it

    def maps_after(powers):
        for k in powers:
            assert jp.estimate(lambda P, k=k: P.mean(P["y"] ** k), P).value == pytest.approx(np.mean(P["y"] ** k))
        return len(Path("/proc/self/maps").read_text().splitlines())

    before, half, whole = maps_after([2]), maps_after(range(3, 13)), maps_after(range(13, 25))
    assert whole - half < max((half - before) / 4, 50)


@pytest.mark.parametrize(
    "setting", [lambda: jax.numpy_rank_promotion("raise"), lambda: jax.numpy_dtype_promotion("strict")]
)
@pytest.mark.slow
def test_strict_settings_of_jax_break_nothing(setting):
    def numbers():
        trial = small().sample(4)
        results = [
            analysis(trial)["ratio"],
            jp.estimate(lambda P: jp.risk(P, 3), trial.measure()),
            jp.simulate(binary({"A": 0.5}), jp.relative_risk, 4)["result"],
            jp.expected(binary({"A": 0.5}), jp.relative_risk)["result"],
            jp.bootstrap(jp.relative_risk, binary({"A": 0.5}).sample(), replicates=50),
        ]
        return np.concatenate([np.ravel(result.std_error) for result in results])

    with setting():
        strict = numbers()
    np.testing.assert_array_equal(strict, numbers())


def test_a_cluster_with_no_workers_says_what_it_waits_for(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "PATIENCE", 0.2)
    with (
        distributed.Client(
            processes=False, protocol="tcp", n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as client,
        pytest.raises(jp.AnalysisWarning, match=r"no workers.*safe"),
    ):  # The tests make warnings errors.
        jp.simulate(binary({"A": 0.5}), jp.relative_risk, 4, client=client, checkpoint=tmp_path)
    with pytest.raises(jp.InputError, match=r"(?i)scheduler.*safe"):
        jp.simulate(binary({"A": 0.5}), jp.relative_risk, 4, client=client, checkpoint=tmp_path)


def test_clusters_of_one_at_many_times_are_computed():
    frame = platform(per_cell=2500).assign(household=lambda x: np.arange(len(x)))
    times = np.linspace(2, 18, 200)
    clustered, plain = (jp.relative_risk(as_trial(frame, cluster=name), times) for name in ("household", None))
    np.testing.assert_allclose(clustered.std_error, plain.std_error, rtol=1e-4)


def test_cox_with_a_covariate_far_from_zero():
    def coefficients(P):
        x = jnp.stack([P["x"], P["day"]], axis=1)
        x = x - P.mean(x)

        def score(P, b):
            weight = jnp.exp(x @ b)
            mean = jp.at_risk(P, x * weight[:, None]) / jp.at_risk(P, weight)[:, None]
            return P.mean(P["event"][:, None] * (x - mean))

        return jp.solve(score, P, jnp.zeros(2))

    found = jp.estimate(coefficients, jp.Measure.from_frame(pd.read_csv(CASES / "cox_date_covariate.csv")))
    np.testing.assert_allclose(found.value, [-0.331529, 0.046477], atol=1e-6)
    assert np.isfinite(found.std_error).all()


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_overwriting_a_file_keeps_its_mode(tmp_path, mode):
    (path := tmp_path / "d.toml").touch()
    path.chmod(mode)
    small().to_toml(path)
    assert path.stat().st_mode & 0o777 == mode


def test_csv_is_utf8_on_any_standard_output(tmp_path):
    (tmp_path / "t.csv").write_text("arm,ill,n\n≥65,1,30\n≥65,0,70\nc,1,50\nc,0,50\n", "utf-8")
    command = "-m jaxplat analyze t.csv --arm arm --control c --event ill --counts n --format csv"
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252", "XDG_CACHE_HOME": str(tmp_path)}
    environment["PYTHONPATH"] = str(Path(jp.__file__).parents[1])
    assert (
        "≥65,0.6" in subprocess.check_output([sys.executable, *command.split()], cwd=tmp_path, env=environment).decode()
    )


def test_with_everyone_censored_only_that_is_said():
    with quietly():
        rr = jp.relative_risk(as_trial(platform().assign(event=0)), 5)
    assert np.isnan(rr.value).all()
    assert len(rr.notes) == 1
    assert "relative risk of 0" not in rr.notes[0]


def test_an_event_column_named_like_a_censoring_flag_is_queried_once(frame):
    with pytest.warns(jp.AnalysisWarning, match="event_value=1") as caught:
        jp.relative_risk(as_trial(frame.rename(columns={"event": "cens"}), event="cens"), 5).contrast("ratio", "A")
    assert len(caught) == 1
    assert as_trial(frame.rename(columns={"event": "cens"}), event="cens", event_value=1).notes == ()


def test_a_sample_size_for_power_says_how_to_add_a_test():
    with pytest.raises(jp.InputError, match=r"jp\.noninferiority"):
        jp.sample_size(binary({"A": 0.5}), jp.relative_risk, power=0.9)


@pytest.mark.slow
def test_resampling_an_analysis_that_factors_matrices_does_not_hang():
    code = """
import jax.numpy as jnp, numpy as np, jaxplat as jp
from tests.designs_for_tests import binary
trial = binary({"A": 0.5, "B": 0.7}, windows=[{"per_arm": 200}] * 4).sample()
def analysis(trial):
    def largest(rr):
        x = jnp.sin(rr[0] * np.arange(48.0 * 24).reshape(48, 24))
        return sum(jnp.linalg.eigvalsh(x @ x.T + np.diag(np.arange(48.0) * i))[-1] for i in range(1, 5))
    return jp.relative_risk(trial).transform(largest)
jp.bootstrap(analysis, trial, replicates=64)
jp.carve(trial, 150, 0.5, 64).analyze(analysis)
"""
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}  # Its idle threads would spin against the other tests.
    done = subprocess.run([sys.executable, "-c", code], cwd=CASES.parents[1], env=environment, timeout=300, check=False)
    assert done.returncode == 0
