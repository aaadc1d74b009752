"""The sort that calls back into NumPy. It uses JAX's lowering interface, so it also runs on the newest JAX."""

import jax
import numpy as np
import pytest

from jaxplat.compute import numpy_sort


@pytest.mark.parametrize(("rows", "calls_back"), [(2, False), (40, True)])
def test_a_batch_of_64_bit_keys_is_sorted(rows, calls_back):
    keys = np.random.default_rng(1).integers(-(2**62), 2**62, (1000, rows))
    with jax.enable_x64(), jax.default_device(jax.devices("cpu")[0]):
        sort = jax.jit(jax.vmap(numpy_sort.sort, 1))
        is_cached = bool(jax.config.values["jax_compilation_cache_dir"])
        assert ("callback" in sort.lower(keys).as_text()) == (calls_back and not is_cached)
        np.testing.assert_array_equal(sort(keys), np.sort(keys.T))
        np.testing.assert_array_equal(jax.export.export(sort)(keys).call(keys), np.sort(keys.T))
