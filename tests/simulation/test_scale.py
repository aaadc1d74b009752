"""Devices, clusters, kills and checkpoints change no number."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxplat as jp
from jaxplat.compute import compilation
from jaxplat.simulation.checkpoint import Checkpoint
from jaxplat.simulation.runner import Runner
from tests.designs_for_tests import small

pytestmark = pytest.mark.xdist_group("scale")
ROOT = Path(__file__).parents[2]
COUNT = 400


def analysis(trial):
    return jp.relative_risk(trial, 6)


def simulate(replicates=COUNT, design=None, function=analysis, seed=7, **options):
    return jp.simulate(design or small(), function, replicates, seed, batch_size=4, **options)


@pytest.fixture(scope="module")
def study():
    return simulate()


def assert_same(one, other):
    np.testing.assert_allclose(one["result"].value, other["result"].value[: len(one)], rtol=1e-12)
    np.testing.assert_allclose(one["result"].covariance, other["result"].covariance[: len(one)], rtol=1e-12)


def in_another_process(code, **environment):
    code = f"import jax, time\nfrom tests.simulation.test_scale import *\n{code}"
    return subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, env={**os.environ, **environment})


@pytest.mark.slow
def test_four_devices(study, tmp_path):
    code = f"""
used, run = set(), Runner.run
Runner.run = lambda self, chunk, device: (used.add(device), run(self, chunk, device))[1]
simulate().save({str(tmp_path / "four")!r})
assert len(used) == 4
"""
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    assert in_another_process(code, XLA_FLAGS=flags).wait(300) == 0
    assert_same(jp.Study.load(tmp_path / "four"), study)


@pytest.mark.slow
def test_an_analysis_that_factors_matrices_does_not_hang():
    code = """
def eigenvalues(trial):
    x = jax.numpy.sin(trial.time[:1152].reshape(48, 24))
    return jax.numpy.stack([jax.numpy.linalg.eigvalsh(x @ x.T + np.diag(np.arange(48.0) * i))[0] for i in range(4)])
jp.simulate(small(), eigenvalues, 2000, batch_size=32)
"""
    process = in_another_process(code)
    try:
        assert process.wait(300) == 0
    finally:
        process.kill()


@pytest.mark.slow
def test_a_run_killed_and_resumed(study, tmp_path):
    slowed = f"""
add = Checkpoint.add
Checkpoint.add = lambda *args: (add(*args), time.sleep(60))
simulate(checkpoint={str(tmp_path)!r})
"""
    process = in_another_process(slowed)
    try:
        while not list(tmp_path.glob("*.npz")) and process.poll() is None:
            time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    (first,) = tmp_path.glob("*.npz")
    written = first.stat().st_mtime_ns
    assert_same(simulate(checkpoint=tmp_path), study)
    assert first.stat().st_mtime_ns == written


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(study, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options, silence_logs=50) as cluster, distributed.Client(cluster) as client:
        assert_same(simulate(client=client), study)
        victim, add, killed = cluster.workers[0].process.process, Checkpoint.add, []

        def kill_after_the_first(*args):
            add(*args)
            if not killed:
                killed.append(len(list(tmp_path.glob("*.npz"))))
                os.kill(victim.pid, signal.SIGKILL)

        monkeypatch.setattr(Checkpoint, "add", kill_after_the_first)
        long = simulate(6 * COUNT, client=client, checkpoint=tmp_path, threads=8)
        assert killed == [1]
        assert not victim.is_alive()
    assert_same(long, simulate(6 * COUNT))


def test_a_checkpoint_extends_and_mends(study, tmp_path):
    simulate(100, checkpoint=tmp_path)
    min(tmp_path.glob("*.npz")).write_bytes(b"cut short")
    with pytest.warns(jp.AnalysisWarning, match="damaged"):
        assert_same(simulate(checkpoint=tmp_path), study)


@pytest.mark.slow
def test_a_checkpoint_refuses_another_study(tmp_path):
    simulate(8, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    others = {
        "design": {"design": small(cut=11)},
        "seed": {"seed": 8},
        "analysis": {"function": lambda trial: jp.relative_risk(trial, 6, adjust=False)},
    }
    for what, change in others.items():
        with pytest.raises(jp.InputError, match=f"from another {what}"):
            simulate(16, checkpoint=tmp_path, **change)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_checkpoint_tells_apart_yes_or_no_results_that_seldom_differ(tmp_path, monkeypatch):
    def below(limit):
        return lambda trial: trial.time[0] < np.array([limit])

    times = np.array([small().sample(7, i).time[0] for i in range(COUNT)])
    late = times[100 + times[100:].argmin()]
    first = simulate(function=below(late - 1e-9), checkpoint=tmp_path)
    with pytest.raises(jp.InputError, match="from another analysis"):
        simulate(function=below(late + 1e-9), checkpoint=tmp_path)
    # Another program that gives the same results is accepted.
    np.testing.assert_array_equal(simulate(function=below(late - 2e-9), checkpoint=tmp_path)["result"], first["result"])

    # The same program, traced afresh, recomputes only a few.
    compilation.forget()
    recomputed, run = set(), Runner.run
    monkeypatch.setattr(
        Runner, "run", lambda *args: (recomputed.update(*(p.replicates for p in args[1])), run(*args))[1]
    )
    simulate(function=below(late - 1e-9), checkpoint=tmp_path)
    assert recomputed == set(range(32))


def test_a_file_that_is_no_study_is_refused(study, tmp_path):
    study.save(tmp_path / "whole")
    (tmp_path / "half").write_bytes((tmp_path / "whole").read_bytes()[:3000])
    np.savez(tmp_path / "pickled.npz", manifest=np.array([{}], object))
    for name in ("half", "pickled.npz", "absent"):
        with pytest.raises(jp.InputError, match="Cannot read"):
            jp.Study.load(tmp_path / name)
