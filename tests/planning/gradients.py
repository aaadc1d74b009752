import jax
import numpy as np

from jaxplat.design.scenarios import numbers_by_key


def every_key(design):
    """But for the last of each set of shares, which takes up what the others leave."""
    numbers, found = numbers_by_key(design), {"scale": 1.0}
    for key, value in numbers.items():
        parent = key.rpartition(".")[0]
        is_last_share = (
            parent.endswith((".strata", ".probabilities")) and key == [x for x in numbers if parent in x][-1]
        )
        found |= {} if is_last_share else {key: float(value)}
    return found


def assert_gradient_matches(figure, at, within=1e-3):
    """In every key, to this share of the largest of key times slope. `figure` gives one number."""
    at = {key: np.asarray(value, float) for key, value in at.items()}
    with jax.enable_x64():
        value, slopes = jax.device_get(jax.value_and_grad(figure)(at))
    np.testing.assert_allclose(value, figure(at), rtol=1e-6)
    found, differences = {}, {}
    for key, start in at.items():
        for index in np.ndindex(start.shape):
            unit = np.zeros(start.shape)
            unit[index] = abs(start[index]) or 1.0
            low, high = (figure(at | {key: start + step * unit}) for step in (-2e-6, 2e-6))
            found[key, index], differences[key, index] = float((slopes[key] * unit).sum()), (high - low) / 4e-6
    allowed = within * max(map(abs, differences.values()))
    wrong = {key: (x, differences[key]) for key, x in found.items() if not abs(x - differences[key]) <= allowed}
    assert allowed > 0, differences
    assert not wrong, wrong
