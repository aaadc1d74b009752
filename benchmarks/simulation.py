"""Whole replicates of the ten-vaccine study: draw, estimate, contrast and test."""

import warnings

import jax
import numpy as np

import jaxplat as jp
from jaxplat.studies.benchmark.cases import vaccine_analysis as analysis
from jaxplat.studies.benchmark.clocks import random_number_seconds

from .analysis import seconds_in_r, trial_frame, with_numpy
from .timing import in_fresh_process, medians, once, show

REPLICATES = 10_000
DESIGN = jp.designs.ten_vaccines()


def seconds_each(design: jp.Design, replicates: int) -> tuple[float, float]:
    """The first call, which compiles, and then the warm time per replicate."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.AnalysisWarning)
        first = once(lambda: jp.simulate(design, analysis, 1, 1, progress=False))
        return first, once(lambda: jp.simulate(design, analysis, replicates, 1, progress=False)) / replicates


def random_numbers() -> float:
    """Four uniforms for each participant, from JAX's own Philox generator, with all cores free to help."""

    @jax.jit
    def draw(seed: int) -> jax.Array:
        return jax.random.uniform(jax.random.key(seed, impl="philox4x32"), (6, 4, DESIGN.participants), np.float64)

    with jax.enable_x64():
        return medians(lambda: draw(1).block_until_ready(), rounds=201)[0] / 6


def run() -> None:
    frame = trial_frame()
    first, each = seconds_each(DESIGN, REPLICATES)
    (numpy,), r, floor = medians(lambda: with_numpy(frame), rounds=31), seconds_in_r(frame), random_numbers()
    show("first call, with compilation", f"{first:.1f} s")
    show(f"{REPLICATES:,} replicates, warm", f"{REPLICATES * each:.1f} s, {1e3 * each:.2f} ms each")
    show("NumPy closed form, the estimate alone", f"{1e3 * numpy:.1f} ms, {numpy / each:.1f} times a replicate")
    if r:
        show("R, the estimate alone", f"{1e3 * r:.0f} ms, {r / each:.0f} times a replicate")
    for name, seconds in (("JAX's generator", floor), ("jaxplat's", random_number_seconds(DESIGN))):
        show(
            f"the random numbers alone, by {name}",
            f"{1e3 * seconds:.2f} ms; a replicate takes {each / seconds:.1f} times that",
        )
    cold = once(lambda: jp.expected(DESIGN, analysis))
    (plan,) = medians(lambda: jp.expected(DESIGN, analysis))
    show(
        "expected",
        f"{1e3 * plan:.0f} ms warm, {REPLICATES * each / plan:.0f} times the study's speed; first call {cold:.1f} s",
    )

    imports = "from benchmarks.simulation import *\n"
    pinned = "import os\nos.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n"
    (_, single), _ = in_fresh_process(f"{pinned}{imports}print(*seconds_each(DESIGN, 3000))")
    show("on one core", f"{1e3 * float(single):.2f} ms each, {float(single) / each:.2f} times as long")
    show("separate trials", f"{1e3 * seconds_each(DESIGN.separate_trials(), 2000)[1]:.2f} ms each")
    for replicates in (1000, REPLICATES):
        code = f"study = jp.simulate(DESIGN, analysis, {replicates}, progress=False)\n"
        code += "print(sum(x.nbytes for x in study._arrays.values()))"
        (stored,), peak = in_fresh_process(imports + code)
        show(f"peak memory, {replicates:,} replicates", f"{peak:.2f} GB, of which results {int(stored) / 1e9:.3f}")
