"""Scenarios share a program, and each has the numbers that it would have alone."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxplat as jp
from jaxplat.engine.layout import recent_layouts
from jaxplat.simulation.sharing import recent_programs
from jaxplat.studies.benchmark.cases import fifty_scenarios, small_analysis
from tests.designs_for_tests import small
from tests.trials_for_tests import compilations, quietly

pytestmark = pytest.mark.xdist_group("scenarios")
ROOT = Path(__file__).parents[2]
VARIED = {"arms.A.hazard_ratio": [0.4, 0.6], "scale": [1, 0.8], "cut": [12, 10]}


def analysis(trial, time=6, margin=0.1):
    rr = jp.relative_risk(trial, time)
    return {"rr": rr, "test": jp.noninferiority(rr, "A", margin)}


def simulate(designs=None, function=analysis, replicates=40, **options):
    return jp.simulate(designs or small().grid(VARIED), function, replicates, seed=3, batch_size=8, **options)


def programs(names):
    return names.count("jit(jaxplat_in_batches)")


def assert_same(one, other):
    for name in one.names:
        pd.testing.assert_frame_equal(one.summary(name), other.summary(name), rtol=1e-10, atol=1e-12)


@pytest.fixture(scope="module")
def studies():
    return simulate()


@pytest.mark.slow
def test_fifty_scenarios_compile_once():
    with compilations() as names, quietly():
        assert len(jp.simulate(fifty_scenarios(), small_analysis, 8, seed=1)) == 50
    assert programs(names) == 1
    assert len(names) < 10


def test_other_numbers_margins_and_times_reuse_the_program():
    # Otherwise the grid may be given the room of some earlier test's design, with less to spare.
    recent_layouts.clear()
    recent_programs.clear()
    simulate()
    with compilations() as names:
        other = simulate(small(arms={"A": 0.5, "B": 0.6}, dropout={"rate": 0.03}), lambda x: analysis(x, 5.5, 0.15))
    assert programs(names) == 0
    assert other.summary("test")[["time", "margin"]].to_numpy().tolist() == [[5.5, 0.15]]
    real = analysis(other.design.sample(3, 7), 5.5, 0.15)["test"]
    np.testing.assert_allclose(other["test"].statistic[7], real.statistic, rtol=1e-10)


@pytest.mark.slow
def test_each_study_is_that_of_its_design_alone(studies):
    assert list(studies)[:2] == [(0.4, 1, 12), (0.4, 1, 10)]
    for study in studies.values():
        real = analysis(study.design.sample(3, 39))["rr"]
        np.testing.assert_allclose(study["rr"].value[39], real.value, rtol=1e-10)
        np.testing.assert_allclose(study["rr"].std_error[39], real.std_error, rtol=1e-10)
    alone = small(arms={"A": 0.6, "B": 0.7}, cut=10).scaled(0.8)
    code = f"""
from tests.simulation.test_scenarios import *
print(*simulate(jp.Design(**{alone.to_dict()!r}))["test"].statistic.ravel())
"""
    printed = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    np.testing.assert_allclose(studies[0.6, 0.8, 10]["test"].statistic.ravel(), np.array(printed.split(), float), 1e-10)
    assert studies[0.6, 0.8, 10].participants == alone.participants


def test_summaries_start_with_the_varied_keys(studies):
    assert list(studies.summary("test"))[:3] == list(VARIED)
    named = simulate({"null": small(), "other": small(cut=10)})
    assert named.summary("test").scenario.tolist() == ["null", "other"]
    assert_same(named["other"], studies[0.4, 1, 10])


def test_the_plot_shows_power_against_a_key(studies):
    ax = studies.plot("test", along="arms.A.hazard_ratio")
    drawn = np.concatenate([line.get_ydata() for line in ax.lines if line.get_linestyle() != "None"])
    assert sorted(drawn) == pytest.approx(sorted(studies.summary("test").rejection_rate))
    assert ax.get_xlabel() == "arms.A.hazard_ratio"


def test_one_file_holds_the_set(studies, tmp_path):
    studies.save(tmp_path / "set")
    assert_same(jp.Studies.load(tmp_path / "set"), studies)
    with pytest.raises(jp.InputError, match=r"Studies\.load"):
        jp.Study.load(tmp_path / "set")


@pytest.mark.slow
def test_a_killed_grid_resumes_to_the_same_numbers(studies, tmp_path):
    code = f"""
from tests.simulation.test_scenarios import *
from jaxplat.simulation.checkpoint import Checkpoint
add = Checkpoint.add
Checkpoint.add = lambda *args: (add(*args), time.sleep(60))
simulate(checkpoint={str(tmp_path)!r})
"""
    process = subprocess.Popen([sys.executable, "-c", code], cwd=ROOT)
    try:
        while not list(tmp_path.rglob("*.npz")) and process.poll() is None:
            time.sleep(0.05)
        with pytest.raises(jp.InputError, match="Another run"):
            simulate(checkpoint=tmp_path)
    finally:
        process.kill()
        process.wait()
    (first,) = tmp_path.rglob("*.npz")
    written = first.stat().st_mtime_ns
    assert_same(simulate(checkpoint=tmp_path), studies)
    assert first.stat().st_mtime_ns == written


def test_a_grid_on_dask(studies):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False,
        protocol="tcp",
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as client:
        assert_same(simulate(client=client), studies)


def test_plans_for_a_grid():
    grid = small().grid({"arms.A.hazard_ratio": [0.4, 0.6]})
    frame = jp.expected(grid, analysis).to_frame("test")
    assert frame["arms.A.hazard_ratio"].tolist() == [0.4, 0.6]
    assert frame.power.tolist() == [jp.expected(design, analysis)["test"].power[0] for design in grid.values()]


@pytest.mark.parametrize(
    ("varied", "message"),
    [
        ({"arms.Z.hazard_ratio": [1]}, "arms.Z.hazard_ratio"),
        ({"arms.A.hazard": [1]}, "arms.A.hazard = 1"),
        ({"cutt": [1]}, "'cut'"),
        ({"arms.A.hazard_ratio": [0.5, -1]}, "hazard_ratio = -1"),
        ({"scale": [0]}, "scale = 0"),
        ({"windows.3.end": [5]}, "windows.3.end"),
        ({"cut": 9}, "list"),
        ({"cut": [9, 9]}, "repeat"),
        ({"cut": range(5, 105), "scale": range(1, 100)}, "limit"),
    ],
)
def test_a_bad_key_or_value_is_named(varied, message):
    with pytest.raises(jp.InputError, match=message):
        small().grid(varied)


@pytest.mark.slow
def test_a_second_process_compiles_nothing_with_the_cache(tmp_path):
    code = f"""
import jax
from tests.simulation.test_scenarios import *
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
jp.enable_cache({str(tmp_path)!r})
print(simulate(small(), replicates=8)["rr"].value.sum(), events.count("cache_misses"))
"""
    first, second = (subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).split() for _ in range(2))
    assert int(first[1]) > 0
    assert second == [first[0], b"0"]
