"""Do monitored trials keep their size, with any estimand and with allocation that changes? Do forecasts cover?"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxplat as jp

from ...report.exhibits import Exhibits


def monitoring(replicates: int, seed: int) -> Exhibits:
    """Most of the follow-up that matters comes early, so that a fixed-time estimand gains little from later looks."""
    design = jp.Design(arms={"A": 1.0}, strata={"all": {"rate": 0.08}}, windows=[{"end": 18, "per_arm": 300}], cut=60)
    estimands: dict[str, Any] = {
        "relative risk at 6": functools.partial(jp.relative_risk, times=6),
        "restricted mean to 6": functools.partial(jp.restricted_mean_difference, times=6),
        "log-rank, weighted to late events": functools.partial(jp.log_rank, weight=lambda s: 1 - s),
    }
    rows = []
    for name, estimand in estimands.items():
        row: dict[str, Any] = {"estimand": name}
        for correlation in ("estimated", "canonical"):
            better = "higher" if "mean" in name else "lower"
            rule = jp.Monitoring(
                estimand, events=[150, 300, 450], better=better, efficacy=jp.spending.pocock, correlation=correlation
            )
            found = jp.simulate(design, None, 4 * replicates, seed, monitoring=rule).summary()
            row[correlation] = found.efficacy_rate[0]
        rows.append(row | {"mcse": found.efficacy_rate_mcse[0]})
    caption = f"Size at a nominal 0.025 over {4 * replicates:,} trials, with three looks and Pocock-type spending"
    return Exhibits.of(pd.DataFrame(rows), caption)


def adaptation(replicates: int, seed: int) -> Exhibits:
    def toward_the_leader(look: jp.Look) -> jax.Array:
        lead = jax.nn.softmax(-4 * jnp.log(jnp.nan_to_num(look.result.value, nan=1.0)))
        return jnp.append(1.0, 0.4 + 1.6 * lead)

    rule = jp.Monitoring(jp.hazard_ratio, events=[100, 250, 450], per="trial", allocate=toward_the_leader)
    rows = []
    for name, rates in {"falls": [0.16, 0.08, 0.04], "rises": [0.04, 0.08, 0.16]}.items():
        strata, windows = {"all": {"breaks": [6, 12], "rates": rates}}, [{"end": 18, "per_arm": 300}]
        design = jp.Design(arms={"A": 1.0, "B": 0.7}, strata=strata, clock="calendar", windows=windows, cut=48)
        found = jp.simulate(design, None, replicates, seed, monitoring=rule).summary()
        rows.append((name, found.efficacy_rate[0], found.efficacy_rate_mcse[0], *found.participants))
    table = pd.DataFrame(
        rows, columns=["hazard", "size", "mcse", "participants_null_arm", "participants_effective_arm"]
    )
    caption = "A null arm's size at a nominal 0.025, while the hazard drifts fourfold and allocation follows the leader"
    return Exhibits.of(table, caption)


def forecast(replicates: int, seed: int) -> Exhibits:
    """Each trial is forecast from its data at one date, and then followed until it reaches the counts."""
    trials, counts, rows = max(replicates // 10, 1), [150, 250], []
    constant, falling = {"rate": 0.04, "dropout": {"rate": 0.01}}, {"breaks": [3], "rates": [0.08, 0.03]}
    cases = {
        "enrollment is over": (constant, 6, 7, None),
        "enrollment goes on": (constant, 12, 6, None),
        "the hazard falls, with that break given": (falling, 12, 7, [3]),
    }
    for name, (stratum, enrolls_until, date, breaks) in cases.items():
        windows = [{"end": enrolls_until, "per_arm": 250}]
        design = jp.Design(arms={"A": 0.8}, strata={"all": stratum}, windows=windows, cut=1000, clock="enrollment")
        covered = []
        for replicate in range(trials):
            whole = design.sample(seed, replicate)
            ended = whole.to_frame().query("event == 1").eval("entry + time")
            found = jp.forecast(whole.as_of(date), counts, design.participants, breaks, seed=replicate).to_frame()
            true = np.sort(ended)[np.array(counts) - 1]  # type: ignore[arg-type]
            covered.append((found.lower <= true) & (true <= found.upper))
        rates = np.mean(covered, axis=0)
        rows += [(name, n, rate, (rate * (1 - rate) / trials) ** 0.5) for n, rate in zip(counts, rates, strict=True)]
    table = pd.DataFrame(rows, columns=["case", "events", "coverage", "mcse"])
    return Exhibits.of(table, f"How often 90% limits hold the date on which a count is reached, over {trials:,} trials")
