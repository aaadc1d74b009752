"""Does adjustment cover and gain what it should, and is the doubly robust estimate doubly robust?"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

import jaxplat as jp

from ...report.exhibits import Exhibits

_NAMES = [f"x{number}" for number in range(1, 6)]


def baseline(replicates: int, seed: int) -> Exhibits:
    def generate(key: jax.Array, arm: jax.Array, *_: Any) -> dict[str, jax.Array]:
        noise, *x = jax.random.normal(key, (6, len(arm)))
        return {"outcome": 0.3 * arm + sum(x) / 5**0.5 + noise, **dict(zip(_NAMES, x, strict=True))}

    def analysis(trial: jp.Trial) -> dict[str, Any]:
        return {"adjusted": jp.mean_difference(trial), "plain": jp.mean_difference(trial, adjust=False)}

    rows = []
    for participants in (150, 2000):
        design = jp.Design(arms={"A": {}}, windows=[{"per_arm": participants // 2}], generate=generate, baseline=_NAMES)
        study = jp.simulate(design, analysis, replicates, seed)
        adjusted, plain = (study.summary(name).iloc[0] for name in study.names)
        fall = 1 - (adjusted.empirical_se / plain.empirical_se) ** 2
        rows.append((participants, adjusted.coverage, fall, adjusted.variance_removed))
    table = pd.DataFrame(rows, columns=["participants", "coverage", "fall_in_variance", "reported_fall"])
    return Exhibits.of(table, "A mean difference, adjusted for five columns that explain half the variance")


def doubly_robust(replicates: int, seed: int) -> Exhibits:
    def analysis(trial: jp.Trial) -> dict[str, Any]:
        return {
            "Kaplan-Meier": jp.relative_risk(trial, 6, adjust=False),
            "doubly robust": jp.relative_risk(trial, 6, model=jp.models.cox()),
        }

    def generate(wrong: str, key: jax.Array, arm: jax.Array, *_: Any) -> dict[str, jax.Array]:
        """A model is wrong where its log hazard jumps in x. Only the arm loses its frailer participants."""
        x, onset, lost = jax.random.uniform(key, (3, len(arm)))
        x = 2 * x - 1
        frailty, leaving = (
            jnp.where(x > 0.2, 1.2, -0.6) if wrong == which else 1.5 * x for which in ("event", "censoring")
        )
        rate = jnp.where(arm == 0, 0.08, 0.05) * jnp.exp(frailty)
        return {
            "time": -jnp.log1p(-onset) / rate,
            "dropout": -jnp.log1p(-lost) / (jnp.where(arm == 0, 0.01, 0.08) * jnp.exp(leaving)),
            "x": x,
        }

    rows = []
    for wrong in ("event", "censoring"):
        design = jp.Design(
            arms={"A": {}},
            windows=[{"end": 1, "per_arm": 500}],
            cut=12,
            generate=functools.partial(generate, wrong),
            baseline=["x"],
        )
        study = jp.simulate(design, analysis, replicates, seed)
        rows += [(wrong, name, *study.summary(name)[["truth", "bias", "coverage"]].iloc[0]) for name in study.names]
    table = pd.DataFrame(rows, columns=["wrong_model", "estimate", "truth", "bias", "coverage"])
    return Exhibits.of(table, "A relative risk under censoring that depends on a covariate")
