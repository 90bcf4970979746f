import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxfish.core.implicit import with_root_derivative


def test_a_root_is_differentiable_when_it_is_batched_inside_compiled_code():
    def cube_root(a):
        found = jax.lax.stop_gradient(jnp.cbrt(a))
        return with_root_derivative(lambda x: x**3 - a, found[None], 3 * found[None, None] ** 2)[0]

    a = jnp.arange(1.0, 7).reshape(2, 3)
    roots = jax.jit(jax.vmap(jax.jit(jax.vmap(cube_root)), 1, 1))
    for derivative in (jax.jacfwd, jax.jacrev):
        assert_allclose(derivative(lambda s: roots(s * a))(1.0), np.cbrt(a) / 3)
