import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfish.control.chains.chain import Chain, Jump
from jaxfish.control.chains.solvers.gauss_seidel import Blocks
from jaxfish.control.chains.solvers.linear import evaluate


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

    @jax.jit
    def both_ways(chain, source):
        value, pull_back = jax.vjp(
            lambda s: evaluate(chain, 0.05, s, 1e-10, parallel=parallel), source
        )
        return value, pull_back(source)[0]

    value, pulled_back = both_ways(chain, source)
    assert_allclose(value.ravel(), np.linalg.solve(matrix, source.ravel()), atol=1e-7)
    assert_allclose(pulled_back.ravel(), np.linalg.solve(matrix.T, source.ravel()), atol=1e-6)


@pytest.mark.parametrize("shape", [(9,), (8, 12), (6, 4, 8)])
@pytest.mark.parametrize("way", [-1, 1])
def test_transposed_sweeps_take_nothing_from_beyond_the_grid(shape, way):
    steps = np.full((len(shape), *shape), way * 0.3, np.float32)
    for axis, rates in enumerate(steps):
        np.moveaxis(rates, axis, 0)[-1 if way > 0 else 0] = 0
    chain, blocks = Chain(tuple(jnp.array(steps)), (), ()), Blocks(shape, ())
    source = blocks.pack(jnp.ones(shape, jnp.float32))
    mass = blocks.unpack(blocks.sweep(0 * source, source, blocks.pack_chain(chain), 64, True))
    assert_allclose(mass, 1 + chain.inflow(mass), rtol=1e-5)
