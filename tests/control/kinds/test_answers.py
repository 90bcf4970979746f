"""Each kind of problem against an answer from outside, with its gradient and its simulation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxfish as jf
from tests.close import close_to
from tests.control.kinds.reference import ROWS, with_regimes
from tests.field_problems import Climates, Collapsing, Ruin, WarmingRegulator, line

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


@functools.cache
def solved(name):
    return ROWS[name].solved()


def simulated(problem, policy, x, **options):
    return jf.simulate(problem, policy, x, replicates=4000, key=KEY, keep_paths=False, **options)


def near_mean(sample):
    return close_to(np.mean(sample), abs=3 * np.std(sample) / np.sqrt(np.size(sample)))


@pytest.mark.parametrize("name", ROWS)
def test_the_known_answers_and_the_order_of_convergence(name):
    row, solution = ROWS[name], solved(name)
    assert solution.value(row.x) == close_to(row.value, rel=0.005)
    assert row.read(solution) == close_to(row.policy, rel=0.005)
    if row.order is not None:
        assert row.measured_order(solution) > row.order - 0.3
    if row.order == 1:
        error = solution.value(row.x) - np.array(row.value)
        assert solution.grid_error(row.x) == close_to(error, rel=0.3)


@pytest.mark.long
def test_ruin_between_nodes_in_simulation_and_its_gradient():
    problem, grid = Ruin(level=0.1234), solved("ruin").grid
    solution = jf.solve(problem, grid)
    assert solution.value([0.5]) == close_to(problem.exact(0.5)[1], rel=1e-3)
    assert solution.value([0.1]) == 0
    paths = simulated(problem, solution, [0.5], years=60, step=0.002)
    assert solution.value([0.5]) == near_mean(paths.present_value)
    found = jax.grad(lambda p: jf.solve(p, grid).value([0.5]))(problem).parameters()
    exact = jax.grad(lambda p: p.exact(0.5)[1])(problem).parameters()
    assert found.pop("scrap") > exact.pop("scrap")
    assert found == close_to(exact, rel=0.005)


def test_a_drifting_diffusion_is_ruined_as_often_as_the_formula_says():
    problem, spread = Ruin(), 0.4 * 2**0.5
    exact = norm.cdf(-0.7 / spread) + np.exp(-2 * 0.2 * 0.3 / 0.16) * norm.cdf(0.1 / spread)
    risk = jf.collapse_risk(problem, None, line(0, 4, 1201), years=2)
    assert risk([0.3]) == close_to(exact, abs=0.005)
    assert exact == near_mean(np.isfinite(simulated(problem, None, [0.3], years=2).stopped_at))


@pytest.mark.long
def test_crashes_in_simulation_and_their_gradient():
    problem, solution = ROWS["crashes"].problem, solved("crashes")
    assert problem.exact(1.0) == near_mean(
        simulated(problem, solution, [1.0], years=200).present_value
    )
    found = jax.grad(lambda p: jf.solve(p, solution.grid).value([1.0]))(problem).parameters()
    assert found == close_to(jax.grad(lambda p: p.exact(1.0))(problem).parameters(), rel=0.01)


def test_each_regime_has_its_own_steady_state_and_nothing_lies_between():
    problem, solution = ROWS["regimes"].problem, solved("regimes")
    found = [rest.state for rest in jf.steady_states(problem, solution)]
    assert_allclose(found, [[k * np.exp(-1.1), k] for k in (1.5, 0.5)], rtol=0.01)
    with pytest.raises(ValueError, match="between its regimes"):
        solution.value([1.0, 1.0])
    lines = jf.plot.policy(solution).get_lines()
    assert [line.get_label() for line in lines] == ["x2 = 0.5", "x2 = 1.5"]
    assert_allclose(lines[1].get_ydata(), 0.55 * lines[1].get_xdata(), rtol=0.02)


@pytest.mark.long
def test_an_undiscounted_horizon_with_a_trend():
    problem, grid = WarmingRegulator(discount=0.0, trend=1.0), line(-0.5, 1.5, 1201)
    solution = jf.solve(problem, grid, horizon=2)
    for time in (0.0, 1.0):
        later, exact = solution.at(time), -problem.riccati(2, time)
        assert [later.value([1.0]), later.policy([1.0])[0]] == close_to([exact] * 2, rel=0.005)
        assert jf.policy_value(problem, later)([1.0]) == close_to(later.value([1.0]), rel=1e-5)
        paths = jf.simulate(problem, later, [1.0], years=2)
        assert paths.present_value[0] == close_to(exact, rel=1e-3)
    elasticity = (problem.replace(trend=1.001).riccati(2) / problem.riccati(2) - 1) / 0.001
    found = jf.sensitivity(problem, [1.0], grid, parameters=["trend"], horizon=2)
    assert found.outcomes == ("value", "u1")
    assert found.elasticity[0] == close_to([elasticity] * 2, rel=0.01)


@pytest.mark.long
def test_a_yearly_switch_of_regime_has_its_exact_chance_and_derivative():
    problem, grid = Climates(), with_regimes(0.05, 2, 401, (0.8, 1.2))

    def outcome(problem):
        solution = jf.solve(problem, grid)
        return solution.value([1.0, 0.8]), solution

    (_, solution), found = jax.value_and_grad(outcome, has_aux=True)(problem)
    assert solution.value([[1.0, 0.8], [1.0, 1.2]]) == close_to(problem.exact(1.0), rel=2e-4)
    exact = jax.grad(lambda p: p.exact(1.0)[0])(problem).parameters()
    assert found.parameters() == close_to(exact, rel=0.005, abs=0.01)


def test_reeds_steady_state_and_the_elasticity_of_his_catch():
    problem, solution = jf.models.Reed(), solved("Reed's escapement")
    found = jf.sensitivity(problem, [100.0], solution.grid, parameters=["crowding"]).to_dataframe()
    # All stocks are in proportion to 1 / crowding.
    assert found.loc["crowding", "catch"] == close_to(27.7493 / 72.2507, rel=0.005)
    assert found.loc["crowding", "steady_stock"] == close_to(-1, rel=1e-6)
    (rest,) = jf.steady_states(problem, solution, near=[100.0])
    assert (rest.state - rest.control)[0] == close_to((5.7**0.5 - 1) / 0.05, rel=1e-9)
    assert rest.stable


@pytest.mark.long
def test_a_yearly_collapse_against_value_iteration_and_simulation():
    problem, x = Collapsing(), [100.0]
    solution, (value, escapement) = jf.solve(problem), problem.independent(100.0)
    assert solution.value(x) == close_to(value, rel=0.005)
    assert 100 - solution.policy(x)[0] == close_to(escapement, rel=0.015)
    assert solution.value([20.0]) == -100
    paths = simulated(problem, solution, x, years=150)
    assert solution.value(x) == near_mean(paths.present_value)
    assert jf.collapse_risk(problem, solution, years=20)(x) == near_mean(paths.stopped_at <= 20)
    assert jf.policy_value(problem, solution)(x) == close_to(solution.value(x), rel=1e-6)

    found = jax.grad(lambda p: jf.solve(p).value(x))(problem)
    above, below = (jf.solve(problem.replace(growth=6 + h)).value(x) for h in (1e-4, -1e-4))
    assert found.growth == close_to((above - below) / 2e-4, rel=1e-3)
    above, below = (problem.replace(limit=30 + h).independent(100.0)[0] for h in (0.5, -0.5))
    assert found.limit == close_to(above - below, rel=0.03)
    with pytest.warns(jf.GridWarning, match="quadrature"):
        jf.solve(problem, scheme=jf.Quadrature(5))


def test_a_yearly_risk_is_right_for_a_limit_between_quadrature_points():
    """Above the escapement, each year's stock is an independent lognormal draw."""
    solution, limit = solved("the same with noise"), 47.0
    yearly = norm.cdf(np.log(limit / 69.7375) / 0.15 + 0.15 / 2)
    risk = jf.collapse_risk(jf.models.Reed(noise=0.15), solution, limits=[limit], years=20)
    assert risk([100.0]) == close_to(1 - (1 - yearly) ** 20, abs=0.01)


def test_an_exit_before_a_horizon_in_float32():
    """With a quadratic cost, exp(value / σ²) is the uncontrolled mean of exp(payoff / σ²)."""

    class Exit(Ruin):
        def reward(self, x, u):
            return -(u[0] ** 2) / 2

        def control_bounds(self, x):
            return jnp.full(1, -5.0), jnp.full(1, 5.0)

        def final_value(self, x):
            return jnp.where(self.stopped(x), -0.2, 0)

    with jax.enable_x64(False):
        problem = Exit(discount=0.0, income=0.0, volatility=0.3, level=0.013)
        found = jf.solve(problem, line(0, 2, 1201), horizon=1.5).value([0.3])
    hit = 2 * norm.cdf(-0.287 / 0.3 / 1.5**0.5)
    assert found == close_to(0.09 * np.log(1 - hit + hit * np.exp(-0.2 / 0.09)), rel=0.03)


@pytest.mark.long
def test_a_yearly_horizon_under_jit_and_vmap_on_several_devices_in_float32():
    """With a logarithmic reward, the share caught with n years left is (1 - αβ) / (1 - (αβ)ⁿ)."""
    problem, elasticities = ROWS["logarithmic reward, in years"].problem, np.array([0.5, 0.6])

    def catch(elasticity):
        changed = problem.replace(elasticity=elasticity)
        options = {"horizon": 3, "throw": False, "devices": jax.devices()}
        solution = jf.solve(changed, line(0.05, 2, 241), **options)
        return solution.at(1).policy([1.0])[0], solution.converged

    with jax.enable_x64(False):
        (found, converged), slope = jax.jit(jax.vmap(_with_slope(catch)))(jnp.array(elasticities))
    assert (found.dtype, converged.all()) == (np.float32, True)
    assert_allclose(found, 1 / (1 + 0.9 * elasticities), rtol=0.005)
    assert_allclose(slope, -0.9 / (1 + 0.9 * elasticities) ** 2, rtol=0.02)


def _with_slope(function):
    return jax.value_and_grad(function, has_aux=True)
