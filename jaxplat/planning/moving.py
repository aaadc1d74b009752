"""How a test's z statistics vary from trial to trial, given that their standard errors vary too.

A z is a function of the population's masses, standard error included, so its derivative is a second derivative of the
estimand. It is taken along the influence function of each estimate under the test. The part of a standard error's noise
that is unrelated to any estimate is left out; it changes z's variance by about 1%.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError
from ..compute.arrays import Array, Float, is_traced, namespace, own_settings, to_host
from ..compute.compilation import Recent, compiled, hurried
from ..compute.staging import Staged, stage
from ..design.analysis import Analysis, analyzed
from ..inference.hypothesis import Test
from ..results import kinks
from ..trials.trial import Trial

_FEW_ATOMS = 3000  # With no more, compiling takes far longer than running.
_TILT = 1e-4  # in standard errors
_JITTER = 1e-6  # of each mass
_programs: Recent[list[Staged]] = Recent(8)


class _Statistics(NamedTuple):
    z: dict[int, Array]  # by each test's place, since with its name no two analyses could share compiled code
    influence: Float[Array, "atom direction"]
    has_variance: dict[int, Array]  # The z of an arm with no events does not move with the estimates.


@own_settings()
def with_moving_errors(results: dict[str, Any], trial: Trial, analysis: Analysis, room: int) -> dict[str, Any]:
    """The `results`, with each test's `z_covariance` found on `trial`: the same population, or a coarser one."""
    tests = [name for name, x in results.items() if isinstance(x, Test) and x.normal_statistics is not None]
    if not (tests := [name for name in tests if getattr(results[name].basis, "source", None) is not None]):
        return results

    def statistics(mass: Array) -> _Statistics:
        with kinks.deferred():
            moved = analyzed(dataclasses.replace(trial, counts=mass), analysis, room)
        return _statistics([moved[name] for name in tests], len(mass))

    # At masses with no pattern, two analyses have the same statistics only if they move alike.
    jitter = np.random.default_rng(0).standard_normal(len(trial.mass))
    kept = _programs.get((trial.protocol, np.asarray(trial.time).tobytes(), len(tests)), list)
    covariances = _covariances_of(statistics, trial.mass * (1 + _JITTER * jitter), kept)
    return results | {tests[k]: dataclasses.replace(results[tests[k]], z_covariance=x) for k, x in covariances.items()}


def _covariances_of(statistics: Callable[[Array], _Statistics], mass: Array, kept: list[Staged]) -> dict[int, Array]:
    """Tracing takes longer than all the rest of a plan, so the last trace is kept, and used while it is right."""
    if kept and not is_traced(mass) and not is_traced(now := statistics(mass)):
        covariances, by_trace = _by_differentiating(kept[0], mass)
        if by_trace.z.keys() == now.z.keys() and jax.tree.all(jax.tree.map(_agree, by_trace, now)):
            return covariances
    try:
        staged = stage(statistics, mass, what="The analysis", merges_equal=False).pruned()
    except InputError:
        return _by_tilting(statistics, np.asarray(mass))
    kept[:] = [] if is_traced(staged, mass) else [staged]
    return _by_differentiating(staged, mass)[0]


def _agree(first: Array, second: Array) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=1e-10, atol=1e-11, equal_nan=True)


def _statistics(every: list[Any], atoms: int) -> _Statistics:
    tests = {k: test for k, test in enumerate(every) if len(test.basis.influence) == atoms}
    influences = [x.influence for x in {id(test.basis): test.basis for test in tests.values()}.values()]
    xp = namespace(influences)
    influence = xp.hstack([np.zeros((atoms, 0)), *influences])
    return _Statistics(
        {k: test.normal_statistics for k, test in tests.items()},
        xp.where(xp.isfinite(influence), influence, 0.0),
        {k: ~(test.basis.std_error == 0).any() for k, test in tests.items()},
    )


def _by_differentiating(statistics: Staged, mass: Array) -> tuple[dict[int, Array], _Statistics]:
    """Each test's covariance, and the statistics themselves."""
    with hurried() if len(mass) < _FEW_ATOMS else contextlib.nullcontext():
        covariances, centre = _differentiated(statistics, mass)
    return to_host(covariances), to_host(centre)


@compiled
def _differentiated(statistics: Staged, mass: Array) -> tuple[dict[int, Array], _Statistics]:
    def z_and_all(mass: Array) -> tuple[dict[int, Array], _Statistics]:
        return (centre := statistics(mass)).z, centre

    _, along, centre = jax.linearize(z_and_all, mass, has_aux=True)
    directions = _of_unit_variance(centre.influence, mass)
    # One direction's arrays fit in a cache, and a gradient then has no sums across directions, at which XLA is slow.
    slopes = jax.lax.map(jax.checkpoint(along, prevent_cse=False), mass * directions)
    return _covariances(centre, slopes, directions, mass), centre


def _by_tilting(statistics: Callable[[Array], _Statistics], mass: np.ndarray) -> dict[int, Array]:
    """For an analysis that takes its results out of JAX, so that it can be run but not differentiated."""
    centre = statistics(mass)
    directions = _of_unit_variance(centre.influence, mass)
    moved = [statistics(mass * np.exp(np.clip(_TILT * direction, -1, 1))).z for direction in directions]
    slopes: Any = {k: np.array([each[k] - z for each in moved]) / _TILT for k, z in centre.z.items()}
    return _covariances(centre, slopes, directions, mass)


def _of_unit_variance(influence: Array, mass: Array) -> Float[Array, "direction atom"]:
    xp, variance = namespace(influence, mass), mass @ influence**2
    return influence.T / xp.sqrt(xp.where(variance > 0, variance, 1.0))[:, None]


def _covariances(centre: _Statistics, slopes: dict[int, Array], directions: Array, mass: Array) -> dict[int, Array]:
    """Of the parts of the z that the directions span. Some directions may repeat others."""
    xp = namespace(slopes, directions)
    inverse = xp.linalg.inv((directions * mass) @ directions.T + 1e-8 * np.eye(len(directions)))

    def covariance(k: int) -> Array:
        slope = xp.moveaxis(slopes[k], 0, -1)
        slope = xp.where(
            xp.isfinite(slope).all(axis=-1, keepdims=True) & xp.isfinite(centre.z[k])[..., None], slope, 0.0
        )
        return xp.where(centre.has_variance[k], slope @ inverse @ slope.swapaxes(-1, -2), jnp.nan)

    return {k: covariance(k) for k in slopes}
