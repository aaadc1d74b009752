"""Simulated power, size and coverage for many contrasts. Each design's trials are drawn and estimated only once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from ...base.errors import InputError, muted
from ...base.labels import Label
from ...compute.arrays import Array
from ...compute.footprint import over_batches
from ...compute.normal.basics import normal_quantile
from ...compute.roots import host_root
from ...compute.staging import stage
from ...design.design import Design
from ...inference.noninferiority.result import NoninferiorityTest
from ...planning.populations import planned_analysis
from ...results import kinks, summaries
from ...results.contrast.theta import TracedContrast
from ...results.estimate import Estimate
from ...results.named import ONLY_RESULT
from ...results.scales import arms_by_group
from ...simulation.simulate import simulate
from ...simulation.study import Study
from ...trials.trial import Trial

_TestOf: TypeAlias = Callable[[Estimate, str], NoninferiorityTest]
_AT_ONCE = 500  # replicates
_SHIFTS = np.array([0.25, 0.5, 1, 2, 4, 8])  # of the candidate's effect, in search of the null's boundary


def simulated_figures(
    design: Design,
    estimates: Callable[[Trial], Estimate],
    test: _TestOf,
    contrasts: Mapping[str, TracedContrast],
    candidate: Label,
    true: Estimate,
    times: tuple[float, ...],
    replicates: int,
    seed: int,
) -> tuple[dict[str, summaries.Figures], list[str]]:
    """Each contrast's figures, with an entry for each time; and any notes."""

    def drawn(design: Design) -> Study:
        with muted():
            return simulate(design, estimates, replicates, seed, keep_covariance=True)

    study, found, notes = drawn(design), {}, []
    groups, _, _ = arms_by_group(true)
    for name, theta in contrasts.items():

        def outcomes(estimate: Estimate, name: str = name, theta: TracedContrast = theta) -> tuple[Array, ...]:
            profile: Any = estimate.contrast(theta, candidate).profile
            return test(estimate, name).reject, *profile.limits(normal_quantile(0.975))

        reject, lower, upper = _over_replicates(outcomes, study[None])
        with muted():
            truth = true.contrast(theta, candidate).value
        used = (~np.isnan(lower) & ~np.isnan(upper) & ~np.isnan(truth)).reshape(len(lower), len(groups), -1)
        covered = (summaries.covers(lower, upper, truth).reshape(used.shape) & used).sum(axis=2) / used.sum(axis=2)

        def evidence(design: Design, name: str = name) -> np.ndarray:
            with muted(), kinks.deferred():
                return np.asarray(
                    test(planned_analysis(design, estimates, times, censored=False)[1][ONLY_RESULT], name).truth
                )

        errors = np.full(reject.shape, np.nan)
        for group in range(len(groups)):
            if (null := _on_the_boundary(design, candidate, lambda moved, group=group: evidence(moved)[group])) is None:  # type: ignore[misc]
                notes.append("The candidate's effect could not be moved onto a null's boundary, so that size is NaN.")
            else:
                errors[:, group] = _over_replicates(outcomes, drawn(null)[None])[0][:, group]
        terms = summaries.mean("simulated_power", reject) | summaries.mean("size", errors, ~np.isnan(errors))
        found[name] = summaries.figures(terms | summaries.mean("coverage", covered, ~np.isnan(covered)))
    return found, [*study.notes, *notes]


def _on_the_boundary(design: Design, candidate: Label, evidence: Callable[[Design], float]) -> Design | None:
    if design.sampler is not None:
        return None

    @functools.cache
    def at(shift: float) -> float:
        try:
            return float(np.clip(evidence(design.with_shifted_effect(str(candidate), shift)), -1e3, 1e3))
        except InputError:  # A risk has passed 1.
            return math.nan

    for shift in np.column_stack([_SHIFTS, -_SHIFTS]).ravel():
        if at(0.0) * at(shift) <= 0:
            return design.with_shifted_effect(str(candidate), host_root(at, 0.0, shift, xtol=1e-6))
    return None


def _over_replicates(function: Callable[[Estimate], Any], batch: Estimate) -> Any:
    with muted(), kinks.deferred():
        staged = stage(function, jax.tree.map(lambda x: x[0], batch), what="The contrast")
    return over_batches(staged, batch, _AT_ONCE)
