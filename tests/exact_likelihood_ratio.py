"""Random likelihood-ratio problems, and their solutions by SciPy's active-set least squares.

`python -m tests.exact_likelihood_ratio` checks 1,000 straight and 200 curved problems; the tests run a share.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxplat as jp

# Each contrast with its margin, and its boundary r1 = b(r2) worked out by hand.
STRAIGHT = {
    "difference": ("difference", 0.15, lambda r2, e: r2 + e),
    "ratio": ("ratio", 1.3, lambda r2, e: r2 * e),
    "log-ratio": ("log-ratio", 0.25, lambda r2, e: r2 * np.exp(e)),
}
CURVED = {
    "roots": (lambda a, b: jnp.sqrt(a) - jnp.sqrt(b), 0.1, lambda r2, e: (np.sqrt(r2) + e) ** 2),
    "squares": (lambda a, b: a**2 - b**2, 0.2, lambda r2, e: np.sqrt(r2**2 + e)),
    "exponentials": (lambda a, b: jnp.exp(a) - jnp.exp(b), 0.3, lambda r2, e: np.logaddexp(r2, np.log(e))),
    "bounded": (lambda a, b: a / (1 + a) - b / (1 + b), 0.1, lambda r2, e: 1 / max(1 / (1 + r2) - e, 1e-9) - 1),
}


def problem(rng, arms, better):
    """Correlations to 0.99 of either sign, standard errors a hundredfold apart, and estimates near or below 0."""
    style = rng.integers(3)
    loadings = rng.normal(size=(arms, 1 + style)) if style else np.ones((arms, 1))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    strength = rng.choice([0.0, 0.5, 0.9, 0.99])
    spread = 0.3 * 10 ** -rng.uniform(0, rng.choice([0.5, 2.0]), arms)
    if arms > 1 and rng.random() < 0.3:
        spread[rng.choice(arms, 2, replace=False)] = 0.3, 0.003
    value = rng.uniform(0.01, 1.0, arms) * rng.choice([0.1, 1.0])
    if rng.random() < 0.8:
        value[0] = value.min() * rng.uniform(0.2, 1.1) if better == "lower" else value.max() + rng.uniform(-0.05, 0.8)
    if rng.random() < 0.1:
        value -= 0.05
    return value, (strength * loadings @ loadings.T + (1 - strength) * np.eye(arms)) * np.outer(spread, spread)


def exact(value, covariance, boundary, margin, threshold, better, straight):
    """The statistic for candidate 0, and whether nonnegativity binds at its solution."""
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    arms = len(value)

    def nearest(offset, basis):  # over g = offset + basis @ u, u >= 0
        if not basis.shape[1]:
            return np.sum((whiten @ (value - offset)) ** 2), False
        u, norm = optimize.nnls(whiten @ basis, whiten @ (value - offset), maxiter=10_000)
        return norm**2, ((offset + basis @ u) == 0).any()

    eye = np.eye(arms)
    if better == "lower":
        pieces = [nearest(threshold * eye[0], eye)]
    else:
        bounds = (0, np.where(eye[0], threshold, np.inf))
        fit = optimize.lsq_linear(whiten, whiten @ value, bounds, method="bvls", tol=1e-15, max_iter=1000)
        pieces = [(2 * fit.cost, (fit.x == 0).any())]
    for rival in range(1, arms):
        i, j = (0, rival) if better == "lower" else (rival, 0)
        if straight:
            basis = eye + (boundary(1, margin) - boundary(0, margin)) * np.outer(eye[i], eye[j])
            pieces.append(nearest(boundary(0, margin) * eye[i], basis))
            continue

        def profile(r2, i=i, j=j):
            return nearest(r2 * eye[j] + boundary(r2, margin) * eye[i], np.delete(eye, j, axis=1))[0]

        grid = np.concatenate([[0], np.geomspace(1e-9, 0.01, 40), np.linspace(0.011, 6, 400)])
        values = np.array([profile(r2) for r2 in grid])
        for k in np.flatnonzero((values <= np.append(np.inf, values[:-1])) & (values < np.append(values[1:], np.inf))):
            bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
            fit = optimize.minimize_scalar(profile, bounds=bounds, method="bounded", options={"xatol": 1e-13})
            pieces.append((min(fit.fun, values[k]), False))
    return min(pieces)


def errors(name, arms, better, count, seed):
    """For each of `count` problems: our error (relative above 1), the exact statistic, and whether g >= 0 binds."""
    theta, margin, boundary = {**STRAIGHT, **CURVED}[name]
    rng = np.random.default_rng(seed)
    problems = [problem(rng, arms, better) for _ in range(count)]
    threshold = 0.7 if better == "lower" else 0.3

    def statistic(value, covariance):
        rr = jp.Estimate.from_moments(value, covariance)
        options = {"method": "likelihood-ratio", "contrast": theta, "better": better}
        return jp.noninferiority(rr, 1, margin, threshold, **options).statistic[0]

    with jax.enable_x64():
        ours = np.asarray(jax.jit(jax.vmap(statistic))(*map(np.array, zip(*problems, strict=True))))
    truth, binds = np.array([exact(*p, boundary, margin, threshold, better, name in STRAIGHT) for p in problems]).T
    return np.abs(ours - truth) / np.maximum(truth, 1), truth, binds


if __name__ == "__main__":
    sides = ["lower", "higher"]
    runs = {
        "straight": [(list(STRAIGHT)[k % 3], k, sides[k % 2], 50, k) for k in range(1, 21)],
        "curved": [(name, k, side, 25, k) for name in CURVED for k, side in zip((3, 8), sides, strict=True)],
    }
    for kind, settings in runs.items():
        error, truth, binds = np.concatenate([errors(*setting) for setting in settings], axis=1)
        print(
            f"{kind}: {len(error)} problems, {np.isnan(error).sum()} not converged, largest error "
            f"{np.nanmax(error):.1e}; {(truth < 1e-12).sum()} inside the null, g >= 0 binds in {int(binds.sum())}"
        )
        assert np.nanmax(error) < 1e-6
        # Only the one problem at a square root's cusp may fail to converge.
        assert np.isnan(error).sum() <= (1 if kind == "curved" else 0)
