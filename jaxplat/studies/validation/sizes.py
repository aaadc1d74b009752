"""Do tests keep their size?"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxplat as jp

from ...report.exhibits import Exhibits

_DRAWS_PER_REPLICATE = 20  # Gaussian and binomial draws cost next to nothing, so there are more of them.


def noninferiority(replicates: int, seed: int) -> Exhibits:
    draws = _DRAWS_PER_REPLICATE * replicates
    tables = {"gaussian": gaussian_size(draws, seed), "binomial": binomial_size(draws, seed)}
    captions = {
        "gaussian": f"Size of the linear intersection test at a nominal 0.025, over {draws:,} Gaussian draws",
        "binomial": f"Size at a nominal 0.025 over {draws:,} binomial trials, by the events expected among controls",
    }
    return Exhibits(tables, captions)


def gaussian_size(draws: int, seed: int) -> pd.DataFrame:
    """The candidate is first. The margin is 0.1 and the threshold 0.7."""
    covariance = 0.02**2 * (np.eye(4) + 1) / 2
    boundaries = {
        "one rival": [0.4, 0.3, 0.9, 0.9],
        "the threshold": [0.7, 1.0, 1.0, 1.0],
        "three rivals": [0.4, 0.3, 0.3, 0.3],
        "the threshold and three rivals": [0.7, 0.6, 0.6, 0.6],
    }

    @jax.jit
    @jax.vmap
    def rejects(value: jax.Array) -> Any:
        return jp.noninferiority(jp.Estimate.from_moments(value, covariance), 1, 0.1, 0.7, scale="linear").reject

    random = np.random.default_rng(seed)
    with jax.enable_x64():
        samples = (random.multivariate_normal(mean, covariance, draws) for mean in boundaries.values())
        sizes = np.mean([np.asarray(rejects(sample)) for sample in samples], axis=(1, 2))
    return pd.DataFrame({"binding": list(boundaries), "size": sizes, "mcse": np.sqrt(sizes * (1 - sizes) / draws)})


def binomial_size(draws: int, seed: int) -> pd.DataFrame:
    """The control's risk is 0.02. Relative risks of 0.7, 0.6 and 0.5 put each test on its boundary."""
    table = pd.DataFrame({"arm": np.repeat(["control", "A", "B", "C"], 2), "event": [1, 0] * 4, "n": 1})
    trial = jp.Trial.from_frame(table, arm="arm", control="control", event="event", counts="n")

    def rejects(counts: jax.Array) -> dict[str, Any]:
        rr = jp.relative_risk(trial.with_counts(counts))
        tests = {
            "threshold": jp.noninferiority(rr.sel(arm="A"), "A", 0, threshold=0.7),
            "ratio": jp.noninferiority(rr.sel(arm=["B", "C"]), "B", 1.2, contrast="ratio"),
            "difference": jp.noninferiority(rr.sel(arm=["B", "C"]), "B", 0.1),
            "linear_threshold": jp.noninferiority(rr.sel(arm="A"), "A", 0, threshold=0.7, scale="linear"),
        }
        return {name: test.reject for name, test in tests.items()}

    random, rows = np.random.default_rng(seed), []
    over_draws = jax.jit(lambda counts: jax.lax.map(rejects, counts, batch_size=500))
    for expected in (35, 200):
        size = 50 * expected
        events = random.binomial(size, 0.02 * np.array([1, 0.7, 0.6, 0.5]), (draws, 4))
        with jax.enable_x64():
            found = jax.device_get(over_draws(np.stack([events, size - events], axis=-1).reshape(draws, -1) * 1.0))
        rates = {name: found[name].mean() for name in ("threshold", "ratio", "difference", "linear_threshold")}
        rows.append(
            {"control_events": expected, **rates, "mcse": max(np.sqrt(p * (1 - p) / draws) for p in rates.values())}
        )
    return pd.DataFrame(rows)


def constancy(replicates: int, seed: int) -> Exhibits:
    def analysis(trial: jp.Trial) -> jp.HypothesisTest:
        return jp.constancy_test(trial, 6)

    holds = jp.designs.ten_vaccines()
    fails = holds.replace(arms={**holds.arms, "V7": {"by_window": [0.25, 0.25, 0.6, 0.6, 0.6]}})
    size, power = (jp.simulate(design, analysis, replicates, seed).summary() for design in (holds, fails))
    table = size[["arm"]].assign(size=size.rejection_rate, mcse=size.rejection_rate_mcse)
    table["when_V7_varies"] = power.rejection_rate
    caption = "Rejections at a nominal 0.05: where constancy holds, and where V7's hazard ratio goes from 0.25 to 0.6"
    return Exhibits.of(table, caption)
