"""`MarkovChain(order=2)`, its error estimates, and `solve_to_accuracy`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from tests.close import close_to
from tests.control.hjb.orders import CASES, SECOND, STOCK, line, measured, rms, states_in, stretched
from tests.control.hjb.smooth import Manufactured, Timed, cylinder, gompertz
from tests.problems import Logistic, three_species_grid

slow, long = pytest.mark.slow, pytest.mark.long
ANSWERS = Path(__file__).parents[3] / "benchmarks" / "three_species.csv"


@slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[long] * (i > 1)) for i, name in enumerate(CASES)]
)
def test_the_order_is_two_and_the_estimates_cover_the_errors(name):
    orders, values, policies = measured(name)
    assert (orders > [1.7, 1.4 if "horizon" in name else 1.7]).all()
    for error, estimate in values + policies:
        assert 1 < estimate.mean() / error.mean() < 10
        assert np.mean(error < 2 * estimate) > 0.9


def test_the_estimate_holds_where_ragged_cells_spoil_the_order():
    problem, axis = gompertz(1), np.linspace(0.2, 4, 161)
    axis[1:-1] += np.random.default_rng(0).uniform(-0.3, 0.3, 159) * (axis[1] - axis[0])
    found = jf.solve(problem, jf.Grid([axis]), scheme=SECOND)
    error = rms(found.value(STOCK) - problem.exact_value(STOCK))
    assert 0.7 < rms(found.grid_error(STOCK)) / error < 5


def test_a_first_order_policy_has_an_estimate_too():
    found = jf.solve(problem := gompertz(1), line(161))
    error = abs(found.policy(STOCK) - problem.exact_policy(STOCK))
    assert found.policy_error(STOCK).mean() == close_to(error.mean(), rel=0.5)


def test_three_species_on_61_nodes_are_nearer_than_first_order_is_on_161():
    table = np.loadtxt(ANSWERS, delimiter=",", skiprows=1)
    x, exact = table[:, :3], table[:, 3:]
    found = jf.solve(jf.models.CapelinCodHerring(), three_species_grid(61), scheme=SECOND)
    errors = np.column_stack([found.value(x), found.policy(x)]) - exact
    assert (np.sqrt(np.mean(errors**2, axis=0)) < [18, 1.7, 0.35]).all()


def test_a_bang_bang_policy_switches_once_and_near_the_golden_rule():
    for cost in (0.1, 0.2, 0.3):
        problem, grid = Logistic(cost=cost), jf.Grid.uniform([0.0], [1.2], [161])
        x, found = np.asarray(grid.axes[0]), jf.solve(problem, grid, scheme=SECOND)
        effort = np.asarray(found.policy.values)[1:, 0] / x[1:]
        assert np.diff(effort).min() > -1e-9
        assert x[1:][effort > 0][0] == close_to(problem.golden_rule(), abs=1.5 * x[1])
        rest = problem.golden_rule()
        exact = (1 - cost / rest) * 0.8 * rest * (1 - rest) / 0.1
        first = jf.solve(problem, grid).value([rest])
        assert abs(found.value([rest]) - exact) < abs(first - exact) / 5


class Front(jf.ControlProblem):
    """The drift carries a jump in the reward, or a kink, obliquely across the grid."""

    jump: float = 1.0
    discount: float = 0.3

    def drift(self, x, u):
        return jnp.array([1.0, 0.5])

    def earned(self, x):
        side = x[1] - x[0] / 2 - 0.2
        return self.jump * (side > 0) + (1 - self.jump) * jnp.maximum(side, 0)

    def reward(self, x, u):
        return self.earned(x) - u[0] ** 2

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.ones(1)

    def stopped(self, x):
        return x[0] >= 1


@slow
@pytest.mark.parametrize("jump", [1.0, 0.0])
def test_a_front_is_sharper_and_has_no_trough_at_its_foot(jump):
    problem, grid = Front(jump), jf.Grid.uniform([0.0, 0.0], [1.0, 2.0], [41, 41])
    x = states_in([0, 0], [0.99, 1])
    exact = jax.vmap(problem.earned)(x) * (1 - np.exp(-0.3 * (1 - x[:, 0]))) / 0.3
    first, second = (
        jf.solve(problem, grid, scheme=scheme, tol=1e-9, throw=False)
        for scheme in (jf.MarkovChain(), SECOND)
    )
    assert second.value.values.min() > -1e-8
    # Above the front the value slopes along the paths, and that hides the front's last trace.
    assert np.diff(second.value.values, axis=1).min() > -1e-4 * jump - 1e-8
    before, after = (abs(found.value(x) - exact) for found in (first, second))
    assert after.mean() < 0.8 * before.mean()
    assert after.max() < 1.05 * before.max()
    assert abs(second.grid_error(x)).mean() > 0.7 * after.mean()


@slow
def test_gradients_are_those_of_the_solution_and_near_the_closed_form():
    problem, x = gompertz(1, 0.2), np.array([[0.7]])

    def answer(numbers):
        changed = problem.replace(discount=numbers[0], noise=numbers[1])
        found = jf.solve(changed, stretched(1)(161), scheme=SECOND, tol=1e-11, throw=False)
        return found.value(x)[0] + found.policy(x)[0, 0]

    def exact(numbers):
        changed = problem.replace(discount=numbers[0], noise=numbers[1])
        return changed.exact_value(x)[0] + changed.exact_policy(x)[0, 0]

    at = jnp.array([0.2, 0.2])
    differences = [(answer(at + step) - answer(at - step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    assert_allclose(gradient := jax.grad(answer)(at), differences, rtol=1e-4)
    assert_allclose(gradient, jax.grad(exact)(at), rtol=5e-3)


@slow
@long
def test_a_gradient_under_a_horizon_matches_differences():
    def answer(pull):
        options = {"horizon": 3.0, "time_steps": 10, "tol": 1e-11, "throw": False}
        return jf.solve(Timed(pull), cylinder(21), scheme=SECOND, **options).value([0.5, 1.0])

    difference = (answer(1 + 1e-6) - answer(1 - 1e-6)) / 2e-6
    assert jax.grad(answer)(1.0) == close_to(difference, rel=1e-3)


@slow
def test_float32_is_as_near_to_the_closed_form():
    with jax.enable_x64(False):
        found = jf.solve(gompertz(1), line(161), scheme=SECOND)
        value = np.asarray(found.value(STOCK))
    assert value.dtype == np.float32
    assert_allclose(value, gompertz(1).exact_value(STOCK), atol=1.5e-3)


@slow
def test_a_policys_value_is_second_order_too():
    problem = gompertz(1)
    first, second = (
        jf.policy_value(problem, lambda x: x / problem.weights(), line(161), scheme=scheme)
        for scheme in (jf.MarkovChain(), SECOND)
    )
    exact = problem.exact_value(STOCK)
    assert rms(second(STOCK) - exact) < rms(first(STOCK) - exact) / 10


def test_a_warm_start_of_either_order_changes_nothing():
    problem, schemes = gompertz(1), (jf.MarkovChain(), SECOND)
    cold = [jf.solve(problem, line(161), scheme=scheme, tol=1e-9) for scheme in schemes]
    for scheme, same, other in zip(schemes, cold, cold[::-1], strict=True):
        warm = jf.solve(problem, line(161), scheme=scheme, tol=1e-9, warm_start=other)
        assert_allclose(warm.value.values, same.value.values, atol=1e-7)


def test_a_failure_of_the_first_round_is_reported():
    assert not jf.solve(gompertz(1), line(161), scheme=SECOND, max_steps=1, throw=False).converged


@slow
def test_an_accuracy_is_met():
    found = jf.solve_to_accuracy(problem := gompertz(1), 1e-4, line(5))
    x = states_in([0.4], [3.8])
    value, policy = problem.exact_value(x), problem.exact_policy(x)
    assert 1e-5 < abs(found.value(x) - value).max() / abs(value).max() < 1e-4
    assert abs(found.policy(x) - policy).mean() / policy.max() < 1e-4


class Cake(jf.ControlProblem):
    """Paths run down to zero, where the value is a root, and carry its error inwards."""

    discount: float = 0.25

    def drift(self, x, u):
        return -u

    def reward(self, x, u):
        return 2 * jnp.sqrt(u[0])

    def control_bounds(self, x):
        return jnp.zeros(1), 5 * x


@slow
def test_an_accuracy_is_met_where_a_singularity_spoils_the_order():
    found = jf.solve_to_accuracy(Cake(), 1e-2, jf.Grid.uniform([0.0], [1.0], [5]), throw=False)
    x = states_in([0.05], [0.95])
    exact = np.sqrt(2 * x[:, 0] / 0.25)
    assert abs(found.value(x) - exact).max() < 1e-2 * exact.max()


@slow
@long
def test_an_accuracy_is_met_at_a_front_and_one_out_of_reach_is_refused_early():
    model = jf.models.CapelinCod()
    assert max(jf.solve_to_accuracy(model, 2e-2).grid.shape) < 300
    assert max(jf.solve_to_accuracy(model, 1e-2).grid.shape) < 1000
    with pytest.raises(MemoryError, match=r"On \d{3} × \d{3} nodes"):
        jf.solve_to_accuracy(model, 3e-5)


@slow
@long
def test_refinement_stops_once_rounding_outgrows_the_grids_error():
    with jax.enable_x64(False), pytest.raises(jf.ConvergenceError, match="hardly help"):
        jf.solve_to_accuracy(jf.models.TwoSpeciesDemand(), 1e-3)


@slow
def test_an_accuracy_that_memory_does_not_allow_is_refused_after_one_grid():
    with pytest.raises(MemoryError, match=r"On 101 × 100 nodes .* at least [\d× ]+\. That needs"):
        jf.solve_to_accuracy(Manufactured(), 1e-11, cylinder(101), throw=False)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jf.MarkovChain(order=3), ValueError, "order must be 1 or 2"),
        (lambda: jf.solve_to_accuracy(Logistic(), 5), ValueError, "between 0 and 1"),
        (lambda: jf.solve_to_accuracy(Logistic(), np.nan), ValueError, "between 0 and 1"),
        (
            lambda: jf.solve_to_accuracy(Logistic(), 0.1, scheme=jf.SemiLagrangian()),
            ValueError,
            "use MarkovChain",
        ),
        (jax.jit(lambda: jf.solve_to_accuracy(Logistic(), 0.1)), TypeError, "solution.grid"),
    ],
)
def test_what_cannot_be_done_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
