"""The engine's building blocks, each against an independent method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

import jaxfish as jf
from jaxfish.control.chains.chain import Chain, Jump
from jaxfish.control.chains.linear import evaluate
from jaxfish.control.problems.scalarise import scalarised
from jaxfish.core.implicit import with_root_derivative
from jaxfish.core.normals import normals, seed_of, threefry
from jaxfish.core.xla.power import expm1, log, power, root
from tests.close import close_to


@pytest.mark.parametrize("states", [1, 2, 3, 4])
def test_interpolation_matches_scipy(states):
    random = np.random.default_rng(states)
    axes = [
        np.sort(random.uniform(0, 1, 5)) if i % 2 else np.linspace(0, 1, 4) for i in range(states)
    ]
    values = random.normal(size=(*map(len, axes), 2))
    x = random.uniform([a[0] for a in axes], [a[-1] for a in axes], (3, 7, states))
    ours = jf.GridFunction(jf.Grid(axes), jnp.array(values))(x)
    assert_allclose(ours, RegularGridInterpolator(axes, values)(x), atol=1e-12)


def test_a_periodic_axis_wraps():
    table = jf.GridFunction(jf.Grid.uniform([0], [4], [4], periodic=[0]), jnp.arange(4.0))
    assert_allclose(table([[3.5], [4.0], [-0.25], [9.0]]), [1.5, 0, 0.75, 1])


def test_powers_match_numpy_and_are_differentiable_at_zero():
    random = np.random.default_rng(0)
    base, exponent = 10 ** random.uniform(-12, 12, 5000), random.uniform(-3, 3, 5000)
    assert_allclose(power(base, exponent), base**exponent, rtol=1e-13)
    assert power(-2.0, 3.0) == close_to(-8)
    assert np.isnan(power(-2.0, 0.5))
    assert power(0.0, 1.4) == root(0.0) == 0
    assert np.isfinite([*jax.grad(power, (0, 1))(0.0, 0.4), jax.grad(root)(0.0)]).all()


def test_log_and_expm1_match_numpy():
    x = 10 ** np.random.default_rng(0).uniform(-15, 2.5, 5000)
    for ours, theirs, slope, at in [
        (log, np.log, np.reciprocal, np.append(x, 1 + x)),
        (expm1, np.expm1, np.exp, np.append(x, -x)),
    ]:
        found, tangent = jax.jvp(ours, (jnp.array(at),), (jnp.ones(len(at)),))
        assert_allclose(found, theirs(at), rtol=1e-14)
        assert_allclose(tangent, slope(at), rtol=1e-13, atol=1e-15)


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


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize(("periodic", "jumps"), [((), 0), ((1,), 0), ((1,), 2)])
def test_policy_evaluation_and_its_transpose_match_a_dense_solve(parallel, periodic, jumps):
    random, shape = np.random.default_rng(1), (9, 7, 5)
    steps = random.normal(size=(3, *shape))
    for axis in {0, 1, 2} - set(periodic):
        edges = np.moveaxis(steps[axis], axis, 0)
        edges[0], edges[-1] = abs(edges[0]), -abs(edges[-1])
    matrix = 0.05 * np.eye(steps[0].size)
    for (axis, *node), rate in np.ndenumerate(steps):
        target = np.add(node, np.sign(rate) * np.eye(3)[axis]).astype(int)
        here, there = (np.ravel_multi_index(n, shape, mode="wrap") for n in (node, target))
        matrix[here, [here, there]] += abs(rate), -abs(rate)
    targets, rates = (
        random.integers(0, len(matrix), (jumps, *shape)),
        random.random((jumps, *shape)),
    )
    for (jump, *node), rate in np.ndenumerate(rates):
        here = np.ravel_multi_index(node, shape)
        np.add.at(matrix[here], [here, targets[jump, *node]], [rate, -rate])
    moves = tuple(map(Jump, jnp.array(targets, jnp.int32), jnp.array(rates)))
    chain, source = Chain(tuple(jnp.array(steps)), moves, periodic), random.normal(size=shape)
    value, pull_back = jax.vjp(lambda s: evaluate(chain, 0.05, s, 1e-10, parallel=parallel), source)
    assert_allclose(value.ravel(), np.linalg.solve(matrix, source.ravel()), atol=1e-7)
    assert_allclose(
        pull_back(source)[0].ravel(), np.linalg.solve(matrix.T, source.ravel()), atol=1e-6
    )


def test_a_root_is_differentiable_when_it_is_batched_inside_compiled_code():
    def cube_root(a):
        found = jax.lax.stop_gradient(jnp.cbrt(a))
        return with_root_derivative(lambda x: x**3 - a, found[None], 3 * found[None, None] ** 2)[0]

    a = jnp.arange(1.0, 7).reshape(2, 3)
    roots = jax.jit(jax.vmap(jax.jit(jax.vmap(cube_root)), 1, 1))
    for derivative in (jax.jacfwd, jax.jacrev):
        assert_allclose(derivative(lambda s: roots(s * a))(1.0), np.cbrt(a) / 3)


def test_the_generator_is_threefry_and_its_draws_are_normal():
    seed, counter = seed_of(jax.random.key(3)), jnp.arange(50_000, dtype=jnp.uint32)
    assert_array_equal(
        np.ravel(threefry(seed, *counter.reshape(2, -1))), threefry_2x32(seed, counter)
    )
    draws = np.array(normals(seed, counter, 3))
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert_allclose(np.corrcoef(draws), np.eye(3), atol=0.015)
