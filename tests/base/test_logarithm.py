import jax
import numpy as np

from jaxplat.compute.logarithm import log1p


def test_it_agrees_with_numpy_everywhere():
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-300, 300, 10**5)
    x = np.concatenate([rng.uniform(-1, 2, 10**5), sizes, -sizes[sizes < 1], [0, 2**-53 - 1, -1, -2, np.inf, np.nan]])
    with jax.enable_x64(), np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(log1p)(x), np.log1p(x), rtol=1e-15)
        assert (jax.grad(log1p)(3.0), jax.hessian(log1p)(3.0)) == (1 / 4, -1 / 16)
