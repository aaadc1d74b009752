"""How a test's z statistics vary from trial to trial, given that their standard errors vary too.

A z is a function of the population's masses, standard error included. It is differentiated along each independent
direction in which the estimates under it vary, by running the analysis again on a slightly tilted population. The
part of a standard error's noise that is unrelated to any estimate is left out; it changes z's variance by about 1%.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..compute.arrays import Array, Float, namespace, settled
from ..design.analysis import Analysis, analyzed
from ..inference.hypothesis import Test
from ..results import kinks
from ..results.estimate import Estimate
from ..trials.trial import Trial

_TILT = 0.01  # in standard errors


def with_moving_errors(results: dict[str, Any], trial: Trial, analysis: Analysis, room: int) -> dict[str, Any]:
    """The `results`, with each test's `z_covariance` found on `trial`: the same population, or a coarser one."""
    tests = [name for name, x in results.items() if isinstance(x, Test) and x.normal_statistics is not None]
    if not tests:
        return results
    with kinks.deferred():
        centre = analyzed(trial, analysis, room)
        bases = {id(centre[name].basis): centre[name].basis for name in tests}.values()
        influences = settled([x.influence for x in bases if x is not None and x.source is not None])
        influences = [x for x in influences or [] if len(x) == len(trial.mass)]
        if len(influences) < len(bases) or not len(directions := _independent(np.hstack(influences), trial.mass)):
            return results
        tilts = (np.exp(np.clip(_TILT * direction, -1, 1)) for direction in directions)
        moved = [analyzed(dataclasses.replace(trial, counts=trial.mass * tilt), analysis, room) for tilt in tilts]
        statistics = {name: [each[name].normal_statistics for each in (centre, *moved)] for name in tests}

    def with_covariance(name: str) -> Test:
        xp = namespace(statistics[name])
        z = xp.stack(statistics[name], axis=-1)
        z = xp.where(xp.isfinite(z).all(axis=-1, keepdims=True), z, 0.0)
        slopes = (z[..., 1:] - z[..., :1]) / _TILT
        return dataclasses.replace(results[name], z_covariance=slopes @ slopes.swapaxes(-1, -2))

    # The z of an arm with no events does not move with the estimates, so it keeps the usual spread.
    return results | {name: with_covariance(name) for name in tests if not _has_no_variance(centre[name].basis)}


def _has_no_variance(estimate: Estimate) -> bool:
    std_error = settled(estimate.std_error)
    return std_error is not None and bool((std_error == 0).any())


def _independent(influence: Float[Array, "atom row"], mass: Array) -> Float[Array, "direction atom"]:
    """Uncorrelated directions of unit variance that span the influence functions."""
    influence = np.nan_to_num(influence)
    length = np.sqrt(mass @ influence**2)
    influence = influence[:, length > 0] / length[length > 0]
    values, vectors = np.linalg.eigh((influence.T * mass) @ influence)
    return (influence @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))).T
