"""1,000 ten-arm likelihood-ratio tests, against COBYLA as the paper uses it."""

import jax
import numpy as np
from scipy import optimize

import jaxplat as jp

from .timing import medians, once, show

MARGIN, THRESHOLD, CANDIDATE = 0.3, 0.7, 6


def with_cobyla(value: np.ndarray, covariance: np.ndarray) -> float:
    """One solve over the whole non-convex null, from the estimates, with at most 1,000 steps."""
    precision = np.linalg.inv(covariance)

    def in_null(g: np.ndarray) -> np.ndarray:
        return np.append(g, g[CANDIDATE] - min(THRESHOLD, np.delete(g, CANDIDATE).min() + MARGIN))

    options = {"method": "COBYLA", "constraints": {"type": "ineq", "fun": in_null}, "options": {"maxiter": 1000}}
    return optimize.minimize(lambda g: (g - value) @ precision @ (g - value), value, **options).fun


def run() -> None:
    rr = jp.simulate(jp.designs.ten_vaccines(), lambda trial: jp.relative_risk(trial, 6), 1000, 1, progress=False)[
        "result"
    ]

    def test(value: jax.Array, covariance: jax.Array) -> jax.Array:
        estimate = jp.Estimate.from_moments(value, covariance)
        return jp.noninferiority(estimate, CANDIDATE + 1, MARGIN, THRESHOLD, method="likelihood-ratio").statistic[0]

    batched = jax.jit(jax.vmap(test))

    def ours() -> np.ndarray:
        with jax.enable_x64():
            return np.asarray(batched(rr.value, rr.covariance))

    show("jaxplat, first call", f"{once(ours):.1f} s")
    (warm,), theirs = medians(ours, rounds=5), list[float]()
    cobyla = once(lambda: theirs.extend(map(with_cobyla, rr.value, rr.covariance)))
    show("COBYLA", f"{cobyla:.1f} s; over 1% above our minimum in {(theirs > 1.01 * ours() + 1e-6).sum()} problems")
    show("jaxplat, warm", f"{warm:.3f} s, {cobyla / warm:.0f} times COBYLA; {np.isnan(ours()).sum()} did not converge")
