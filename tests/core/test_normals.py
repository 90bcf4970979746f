import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal

from jaxfish.core.normals import normals, seed_of, threefry


def test_the_generator_is_threefry_and_its_draws_are_normal():
    seed, counter = seed_of(jax.random.key(3)), jnp.arange(50_000, dtype=jnp.uint32)
    assert_array_equal(
        np.ravel(threefry(seed, *counter.reshape(2, -1))), threefry_2x32(seed, counter)
    )
    draws = np.array(jax.jit(normals, static_argnums=2)(seed, counter, 3))
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert_allclose(np.corrcoef(draws), np.eye(3), atol=0.015)
