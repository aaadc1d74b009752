"""The work in a replicate as it is compiled for an H100, which needs no GPU."""

import os
import subprocess

import jax

import jaxplat as jp
from jaxplat.compute import backend
from jaxplat.design.streams import OWN_STREAM
from jaxplat.simulation.runner import Runner
from jaxplat.simulation.sharing import Job
from jaxplat.studies.benchmark.cases import three_arms, vaccine_analysis

from . import h100
from .primary import PLATFORM_LOOKS, THREE_LOOKS, TWO_ARMS
from .releases import ROOT
from .timing import show

_BATCH = 512


def run() -> None:
    python = ROOT / ".venv-cuda/bin/python"
    if not python.exists():
        print("JAX's CUDA wheels are absent. `make gpu-cost` installs them in .venv-cuda.")
        return
    subprocess.run([python, "-m", __name__], cwd=ROOT, env=os.environ | {"JAX_PLATFORMS": "cpu"}, check=True)


def compiled(design: jp.Design, analysis: object, rule: jp.Monitoring | None) -> object:
    with backend.forced("gpu"), jax.enable_x64():
        job = Job((design.with_dates() if rule else design,), analysis, _BATCH, 1, None, _BATCH, OWN_STREAM, rule)
        jitted, arguments = Runner(job).groups[0].example_call()
        return h100.compiled_for_h100(jitted, *arguments)


if __name__ == "__main__":
    for what, case in {
        "ten vaccines": (jp.designs.ten_vaccines(), vaccine_analysis, None),
        "two arms, three looks": (TWO_ARMS, None, THREE_LOOKS),
        "the three-arm platform": (three_arms(), None, PLATFORM_LOOKS),
    }.items():
        cost = h100.cost(compiled(*case))
        each = f"{cost['bytes'] / _BATCH / 1e6:.2f} MB and {cost['elements'] / _BATCH / 1e6:.2f} million elements"
        show(what, f"{cost['kernels']} kernels; {each} a replicate")
