import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxfish as jf
from tests.close import close_to
from tests.problems import Geometric, Logistic, barents_grid, box, linear_quadratic


def correlated(correlation):
    return 0.5 * jnp.array([[1, 0], [correlation, np.sqrt(1 - correlation**2)]])


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-1, 0, 0.7, 1])
def test_correlated_noise_matches_the_closed_form(correlation):
    problem, x = linear_quadratic(2, noise=correlated(correlation)), np.array([0.5, 0.5])
    solution = jf.solve(problem, box(2, 121, reach=3.0))
    assert solution.value(x) == close_to(problem.exact_value(x), rel=0.05)
    assert solution.value(x) - solution.grid_error(x) == close_to(problem.exact_value(x), rel=0.015)
    if correlation:
        without_cross_term = linear_quadratic(2, noise=correlated(0)).exact_value(x)
        assert without_cross_term != close_to(problem.exact_value(x), rel=0.1)


@pytest.mark.parametrize(
    "noise", [[[0.5], [-0.3]], [[0.4, 0.1], [0.3, -0.2]], [[0.3], [0.5], [-0.2]]], ids=str
)
def test_the_chain_is_monotone_with_the_local_moments_of_the_diffusion(noise):
    noise, states = jnp.array(noise), len(noise)
    problem, grid = linear_quadratic(states, noise=noise), box(states, 41)
    chain = jf.transitions(problem, None, grid, scheme=jf.MarkovChain(noise_reach=4))
    assert chain.probability.min() >= 0
    assert_allclose(chain.probability.sum(axis=-1), 1)
    node, nodes = (23,) * states, np.asarray(grid.nodes)
    moves = nodes.reshape(-1, states)[chain.target[node]] - nodes[node]
    rates = np.asarray(chain.rate[node] * chain.probability[node])
    drift = problem.a @ nodes[node]
    assert_allclose(rates @ moves, drift, atol=1e-12)
    upwinding, sharing = 0.1 * abs(drift).max(), (noise**2).max(axis=0).sum() / (4 * 4**2)
    assert_allclose(moves.T * rates @ moves, noise @ noise.T, atol=upwinding + sharing)


def test_independent_noises_need_fewer_jumps_for_the_same_chain():
    grid, models = barents_grid(21), [jf.models.CapelinCod(noise=n) for n in (0.2, 0.2 * np.eye(2))]
    few, many = (jf.transitions(model, None, grid) for model in models)
    assert (few.target.shape[-1], many.target.shape[-1]) == (6, 10)
    table = np.random.default_rng(0).normal(size=grid.size)
    assert_allclose(*((c.probability * table[c.target]).sum(-1) for c in (few, many)), atol=1e-12)


@pytest.mark.slow
def test_the_risk_map_matches_the_first_passage_law_and_simulation():
    problem, grid = Geometric(growth=0.02), jf.Grid([np.append(0, np.geomspace(0.25, 64, 401))])
    risk = jf.collapse_risk(problem, None, grid, limits=[0.5], years=5, scheme=jf.MarkovChain(1))
    trend, spread, gap = (0.02 - 0.3**2 / 2) * 5, 0.3 * np.sqrt(5), np.log(0.5)
    exact = norm.cdf((gap - trend) / spread)
    exact += np.exp(2 * trend * gap / spread**2) * norm.cdf((gap + trend) / spread)
    assert risk([1.0]) == close_to(exact, abs=0.005)
    key = jax.random.key(0)
    paths = jf.simulate(problem, None, [1.0], years=5, replicates=20_000, key=key, step=0.001)
    assert np.mean(paths.lowest_state <= 0.5) == close_to(exact, abs=0.012)


@pytest.mark.parametrize("nodes", [401, 4001])
def test_the_value_of_a_rule_matches_its_closed_form(nodes):
    grid = jf.Grid.uniform([0.0], [40.0], [nodes])
    with pytest.warns(jf.GridWarning):  # reflection takes a ninth off the value at the ceiling
        value = jf.policy_value(Geometric(), lambda x: 0.6 * x, grid)
    assert value([1.0]) == close_to(0.6 / (0.5 + 0.6 - 0.3), rel=1e-4)


def test_a_rule_earns_nothing_from_an_empty_sea():
    value = jf.policy_value(Geometric(), lambda x: jnp.ones(1), jf.Grid.uniform([0], [4], [41]))
    assert value([0.0]) == 0


@pytest.mark.slow
def test_no_rule_beats_the_optimum():
    problem = Logistic(slope=0.5)
    solution = jf.solve(problem, tol=1e-9)
    assert_allclose(jf.policy_value(problem, solution).values, solution.value.values, atol=1e-6)
    loss = solution.value.values - jf.policy_value(problem, lambda x: 0.3 * x).values
    assert loss.min() >= -1e-7
    assert loss.max() > 0.05


class Circling(jf.ControlProblem):
    """Paths go round hundreds of times before the discount tells, which upsets line solves."""

    spin: float = 10.0
    discount: float = 0.01

    def drift(self, x, u):
        return self.spin * jnp.array([x[1], -x[0]]) - x

    def reward(self, x, u):
        return x @ x - u[0] ** 2

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.ones(1)

    def diffusion(self, x):
        return 0.3 * jnp.eye(2)


@pytest.mark.slow
def test_paths_that_circle_under_noise_have_the_value_of_a_direct_solve():
    problem, grid = Circling(), jf.Grid.uniform([-2.0, -2.0], [2.0, 2.0], [41, 41])
    found = jf.solve(problem, grid, tol=1e-9, max_steps=15, throw=False)
    assert found.converged
    chain, node = jf.transitions(problem, found), np.arange(grid.size).reshape(41, 41, 1)
    matrix = np.diag(0.01 + np.ravel(chain.rate))
    np.subtract.at(matrix, (node, chain.target), chain.rate[..., None] * chain.probability)
    exact = np.linalg.solve(matrix, np.sum(np.square(grid.nodes), axis=-1).ravel())
    assert_allclose(found.value.values.ravel(), exact, rtol=1e-7)
