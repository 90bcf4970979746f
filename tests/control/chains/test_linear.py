import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfish.control.chains.chain import Chain, Jump
from jaxfish.control.chains.halo import reader
from jaxfish.control.chains.solvers.gauss_seidel import Blocks
from jaxfish.control.chains.solvers.linear import evaluate


@pytest.mark.slow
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


def diffusing(shape, periodic, reach, decades, random):
    """A chain with a drift, and jumps of `reach` cells up and down each axis; and its matrix."""
    index, steps, jumps = np.arange(np.prod(shape)).reshape(shape), [], []
    for axis, size in enumerate(shape):
        mode, line = "wrap" if axis in periodic else "clip", np.arange(size)
        drift = random.normal(size=shape)
        off_grid = np.where(drift > 0, *(index.take(line + s, axis, mode=mode) for s in (1, -1)))
        steps.append(jnp.array(np.where(off_grid == index, 0, drift)))
        for cells in (reach, -reach):
            target = jnp.array(index.take(line + cells, axis, mode=mode), jnp.int32)
            jumps.append(Jump(target, jnp.array(10 ** random.uniform(3 - decades, 3, shape))))
    chain = Chain(tuple(steps), tuple(jumps), periodic, reach=reach)
    matrix = 0.05 * np.eye(index.size)
    for target, rate in chain.as_jumps():
        np.add.at(matrix, (index, index), rate)
        np.add.at(matrix, (index, target), -rate)
    return chain, matrix


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "periodic", "reach", "decades", "parallel"),
    [
        ((300,), (), 1, 3, False),
        ((13, 5, 6), (0,), 2, 0.2, False),
        pytest.param((13, 9), (1,), 1, 3, True, id="so rough that sweeps take over"),
    ],
)
def test_lines_solve_a_diffusion_and_its_transpose(shape, periodic, reach, decades, parallel):
    random = np.random.default_rng(2)
    chain, matrix = diffusing(shape, periodic, reach, decades, random)
    source = random.normal(size=shape)

    @jax.jit
    def both_ways(source):
        value, back = jax.vjp(lambda s: evaluate(chain, 0.05, s, 1e-10, parallel=parallel), source)
        return value, back(source)[0]

    for found, own in zip(both_ways(source), (matrix, matrix.T), strict=True):
        assert_allclose(found.ravel(), np.linalg.solve(own, source.ravel()), atol=1e-6)


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("rows", [5, 21, 22, 24])
def test_halos_give_what_the_whole_table_would(rows, wraps):
    random = np.random.default_rng(rows)
    values, row = random.normal(size=(rows, 3)), np.arange(rows)[:, None]
    near = row + random.integers(-2, 3, values.shape), random.integers(0, 3, values.shape)
    index = np.ravel_multi_index(near, values.shape, "wrap" if wraps else "clip").astype(np.int32)
    found = jax.jit(lambda values: reader(values, 4, 2, wraps)(index))(values)
    assert_allclose(found, values.ravel()[index], rtol=0)
