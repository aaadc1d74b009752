"""The GPU's choices give the CPU's numbers, and every estimand takes the same quick path."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplat as jp
from jaxplat.compute import backend
from jaxplat.design.streams import OWN_STREAM
from jaxplat.engine import compress_traced
from jaxplat.simulation.batches import Batches
from jaxplat.simulation.runner import Runner
from jaxplat.simulation.sharing import Job
from tests.designs_for_tests import analysis, binary, small
from tests.trials_for_tests import quietly

pytestmark = pytest.mark.xdist_group("devices")


def own_relative_risk(trial):
    def ratio(arm, t):
        return jp.risk(arm.measure.given(active=True), t) / jp.risk(arm.measure.given(active=False), t)

    return jp.compare(trial, ratio, times=[3, 6], scale="log")


def cox(trial):
    def hazard_ratio(arm, t):
        x = arm.measure["active"]

        def score(P, b):
            weight = jnp.exp(b * x)
            return P.mean(P["event"] * (x - jp.at_risk(P, x * weight) / jp.at_risk(P, weight)))

        return jnp.exp(jp.solve(score, arm.measure, 0.0))

    return jp.compare(trial, hazard_ratio, times=12, scale="log")


def cox_of_the_whole_trial(trial):
    def hazard_ratio(P):
        x = P["arm"] == "A"

        def score(P, b):
            weight = jnp.exp(b * x)
            return P.mean(P["event"] * (x - jp.at_risk(P, x * weight) / jp.at_risk(P, weight)))

        return jnp.exp(jp.solve(score, P, 0.0))

    return jp.estimate(hazard_ratio, trial.measure(), scale="log")


def program_text(designs, function, choices, platform):
    with backend.forced(choices):
        (group,) = Runner(Job(tuple(designs), function, 64, 1, None, None, OWN_STREAM)).groups
        jitted, arguments = group.example_call()
        with jax.enable_x64():
            return jax.export.export(jitted, platforms=[platform])(*arguments).mlir_module()


CASES = {
    "a grid": (small().grid({"arms.A.hazard_ratio": [0.4, 0.6], "cut": [6, 12]}), analysis),
    "a user's estimand": ({"only": small(cut=None, target_events=200, allocation="randomized")}, own_relative_risk),
    "binary": ({"only": binary({"A": 0.5, "B": 0.8})}, jp.relative_risk),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_choices_for_a_gpu_give_the_same_numbers(case):
    with quietly(), backend.forced("gpu"):
        found = jp.simulate(*CASES[case], 8, seed=2)
    with quietly(), jax.default_device(jax.devices("cpu")[0]), backend.forced("cpu"):
        reference = jp.simulate(*CASES[case], 8, seed=2)
    for key, study in found.items():
        for name in study.names:
            ours, theirs = (x.replicates(name).select_dtypes("number") for x in (study, reference[key]))
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("case", CASES)
def test_the_program_lowers_for_cuda_with_no_callback_and_no_loop(case):
    designs, function = CASES[case]
    text = program_text(designs.values(), function, "gpu", "cuda")
    # A later JAX attaches to each running sum a loop that only says what the sum means.
    text = re.sub(r"func\.func private @chlo\.scan.*?\n  }", "", text, flags=re.DOTALL)
    assert "f64" in text
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", text)
    # A noninferiority test has two searches for a few-event z, which take no steps unless an arm has no events.
    assert text.count("stablehlo.while") == (2 if function is analysis else 0)


@pytest.mark.parametrize("function", [analysis, own_relative_risk, cox, cox_of_the_whole_trial])
@pytest.mark.slow
def test_a_replicate_is_sorted_once(function):
    module = program_text([small()], function, "cpu", "cpu")
    bodies = dict(re.findall(r"func\.func \w+ @(\w+)(.*?)\n  }", module, re.DOTALL))

    def sorts(name):
        return bodies[name].count("stablehlo.sort") + sum(map(sorts, re.findall(r"call @(\w+)", bodies[name])))

    assert sorts("main") == 1


def test_running_out_of_memory_halves_the_batch(monkeypatch):
    whole, call, sizes = jp.simulate(small(), own_relative_risk, 20, batch_size=4), Batches._call, []

    def short_of_memory(self, program, page, scenario, number, size, device):
        sizes.append(size)
        if size > 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 GiB.")
        return call(self, program, page, scenario, number, size, device)

    monkeypatch.setattr(Batches, "_call", short_of_memory)
    halved = jp.simulate(small(), own_relative_risk, 20, batch_size=16, threads=1)
    assert sizes[:3] == [16, 8, 4]
    np.testing.assert_allclose(halved["result"].value, whole["result"].value, rtol=1e-12)


@pytest.mark.slow
def test_merging_censored_runs_changes_no_number(monkeypatch):
    design, merge, rooms = small(cut=4).scaled(8), compress_traced.merge_runs, []
    monkeypatch.setattr(compress_traced, "merge_runs", lambda *args: rooms.append(args[-1]) or merge(*args))
    with quietly():
        study, real = jp.simulate(design, analysis, 8, seed=5), analysis(design.sample(5, 7))["rr"]
    assert rooms
    assert max(rooms) < design.participants / 2
    np.testing.assert_allclose(study["rr"].value[7], real.value, rtol=1e-11)
    np.testing.assert_allclose(study["rr"].covariance[7], real.covariance, rtol=1e-10)


@pytest.mark.slow
def test_a_dask_client_leaves_every_device_alone():
    pytest.importorskip("distributed")
    code = """
import distributed, jax._src.xla_bridge, jaxplat as jp
from tests.designs_for_tests import binary
if __name__ == "__main__":
    with distributed.Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        study = jp.simulate(binary({"A": 0.5}), jp.relative_risk, 20, client=client)
    print(len(study), jax._src.xla_bridge.backends_are_initialized())
"""
    assert subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).split() == [
        b"20",
        b"False",
    ]
