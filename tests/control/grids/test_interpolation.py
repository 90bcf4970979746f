import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import jaxfish as jf


@pytest.mark.parametrize("states", [1, 2, 3, 4])
def test_interpolation_matches_scipy(states):
    random = np.random.default_rng(states)
    axes = [
        np.sort(random.uniform(0, 1, 5)) if i % 2 else np.linspace(0, 1, 4) for i in range(states)
    ]
    values = random.normal(size=(*map(len, axes), 2))
    x = random.uniform([a[0] for a in axes], [a[-1] for a in axes], (3, 7, states))
    table = jf.GridFunction(jf.Grid(axes), jnp.array(values))
    for ours in (table(x), jax.jit(lambda x: table(x, outside="nan"))(x)):  # in NumPy, and compiled
        assert_allclose(ours, RegularGridInterpolator(axes, values)(x), atol=1e-12)


def test_periodic_axes_may_be_flagged_as_well_as_numbered():
    numbered = jf.Grid.uniform([0, 0], [1, 4], [3, 4], periodic=[1])
    flagged = jf.Grid.uniform([0, 0], [1, 4], [3, 4], periodic=[False, True])
    assert flagged.periodic == jf.Grid(numbered.axes, np.array([False, True])).periodic == (1,)
    assert_allclose(flagged.axes[0], [0, 0.5, 1])
    assert_allclose(flagged.axes[1], [0, 1, 2, 3])


def test_a_periodic_axis_wraps():
    table = jf.GridFunction(jf.Grid.uniform([0], [4], [4], periodic=[0]), jnp.arange(4.0))
    for read in (table, jax.jit(lambda x: table(x, outside="nan"))):
        assert_allclose(read(np.array([[3.5], [4.0], [-0.25], [9.0]])), [1.5, 0, 0.75, 1])
