import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxfish.core.xla.power import bell, expm1, log, power, root
from tests.close import close_to


def test_powers_match_numpy_and_are_differentiable_at_zero():
    random = np.random.default_rng(0)
    base, exponent = 10 ** random.uniform(-12, 12, 5000), random.uniform(-3, 3, 5000)
    assert_allclose(power(base, exponent), base**exponent, rtol=1e-13)
    assert power(-2.0, 3.0) == close_to(-8)
    assert np.isnan(power(-2.0, 0.5))
    assert power(0.0, 1.4) == root(0.0) == 0
    assert np.isfinite([*jax.grad(power, (0, 1))(0.0, 0.4), jax.grad(root)(0.0)]).all()


def test_the_bell_and_its_slope_match_numpy():
    x = np.linspace(-60, 60, 20_001)
    height, slope = jax.jit(jax.vmap(jax.value_and_grad(bell)))(x)
    assert_allclose(height, np.exp(-(x**2) / 2), rtol=0, atol=1e-13)
    assert_allclose(slope, -x * height, rtol=1e-14)


def test_log_and_expm1_match_numpy():
    x = 10 ** np.random.default_rng(0).uniform(-15, 2.5, 5000)
    for ours, theirs, slope, at in [
        (log, np.log, np.reciprocal, np.append(x, 1 + x)),
        (expm1, np.expm1, np.exp, np.append(x, -x)),
    ]:
        found, tangent = jax.jvp(ours, (jnp.array(at),), (jnp.ones(len(at)),))
        assert_allclose(found, theirs(at), rtol=1e-14)
        assert_allclose(tangent, slope(at), rtol=1e-13, atol=1e-15)
