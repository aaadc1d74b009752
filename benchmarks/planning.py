"""Plans of the ten-vaccine design: alone, under `vmap`, and with their gradients."""

import statistics
import warnings
from typing import Any

import jax
import numpy as np

import jaxplat as jp
from jaxplat.design.scenarios import numbers_by_key
from jaxplat.studies.benchmark.cases import vaccine_analysis
from jaxplat.studies.benchmark.clocks import once

from .releases import ROOT, SECOND, Worker, released
from .timing import medians, show


def run() -> None:
    with released(SECOND) as folder, Worker(ROOT) as now, Worker(folder) as before:
        first, *rounds = [[each.seconds("plan") for each in (now, before)] for _ in range(10)]
    warm = list(map(statistics.median, zip(*rounds, strict=True)))
    for what, (new, old) in {"first": first, "warm": warm}.items():
        show(f"a {what} expected", f"{new:.3f} s; the release {old:.3f} s; ratio {new / old:.2f}")

    design = jp.designs.ten_vaccines()

    def power(at: dict[str, Any]) -> Any:
        return jp.expected(design, vaccine_analysis, at=at)["test"].power[-1]

    def of_ratio(ratio: Any) -> Any:
        return power({"arms.V7.hazard_ratio": ratio})

    with warnings.catch_warnings(), jax.enable_x64():
        warnings.simplefilter("ignore", jp.AnalysisWarning)
        ratios, keys = np.linspace(0.2, 0.6, 100), {key: np.float64(x) for key, x in numbers_by_key(design).items()}
        one = _timed("one scenario, under jit", jax.jit(of_ratio), ratios[0])
        hundred = _timed("100 scenarios, under jit and vmap", jax.jit(jax.vmap(of_ratio)), ratios, one)
        show("the same, against a warm expected", f"{hundred / warm[0]:.1f} times")
        one = _timed(f"one evaluation at {len(keys)} keys", jax.jit(power), keys)
        _timed("the gradient in all of them", jax.jit(jax.value_and_grad(power)), keys, one)


def _timed(what: str, function: Any, argument: Any, one: float | None = None) -> float:
    def call() -> Any:
        return jax.block_until_ready(function(argument))

    first, (warm,) = once(call), medians(call, rounds=6)
    show(what, f"{1e3 * warm:.0f} ms{f', {warm / one:.1f} times one' if one else ''}; the first call {first:.0f} s")
    return warm
