import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfish.control.problems.scalarise import scalarised


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.arange(6.0).reshape(2, 3) @ x - x[::-1][:2],
        lambda x: x.at[1].add(x[0]).at[2].set(jnp.prod(x)),
        lambda x: jnp.where(x > 1, jnp.cumsum(x), jnp.sort(x)) ** 1.5,
        lambda x: jnp.diag(x).T * jnp.outer(x, jnp.roll(x, 1)),
        lambda x: jnp.interp(x, jnp.arange(4.0), jnp.arange(4.0) ** 2)[jnp.argmax(x)],
        lambda x: jax.lax.cond(x[0] > 1, jnp.sin, jax.nn.softmax, x),
    ],
)
def test_replaying_entry_by_entry_changes_nothing(function):
    x = jnp.array([2.0, 0.5, 1.25])
    assert_allclose(scalarised(function, tuple(x))[0], np.ravel(function(x)), rtol=1e-13)
