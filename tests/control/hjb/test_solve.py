import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxfish as jf
from jaxfish.control.chains.stencils import UpwindStencil
from jaxfish.control.grids.axis import axis_of
from jaxfish.control.grids.nodes import node_at
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.search.box import FURTHEST, feasible_box
from jaxfish.control.search.hamiltonian import Hamiltonian
from jaxfish.control.search.maximise import maximise
from tests.close import close_to
from tests.compiles import compiled_programs
from tests.problems import Logistic, box, linear_quadratic, order


def most_rapid_approach(problem, start):
    """Clark's optimal value, by integrating the bang-bang path to the golden rule."""
    target = problem.golden_rule()

    def rates(time, state):
        catch = 2 * state[0] * (start > target)
        profit = np.exp(-problem.discount * time) * (1 - problem.cost / state[0]) * catch
        return problem.rate * state[0] * (1 - state[0]) - catch, profit

    def arrived(time, state):
        return state[0] - target

    arrived.terminal = True
    path = solve_ivp(rates, (0, 100), [start, 0], events=arrived, rtol=1e-11, atol=1e-12)
    rent = (1 - problem.cost / target) * problem.rate * target * (1 - target) / problem.discount
    return path.y[1, -1] + np.exp(-problem.discount * path.t[-1]) * rent


def test_clarks_fishery_follows_the_golden_rule_at_first_order():
    problem, counts, errors = Logistic(), (61, 121, 241), []
    for nodes in counts:
        solution = jf.solve(problem, jf.Grid.uniform([0.0], [1.2], [nodes]))
        errors.append(solution.value([0.2]) - most_rapid_approach(problem, 0.2))
        assert solution.grid_error([0.2]) == close_to(errors[-1], rel=0.25)
    assert order(counts, errors) == close_to(-1, abs=0.1)
    extrapolated = solution.value([1.0]) - solution.grid_error([1.0])
    assert extrapolated == close_to(most_rapid_approach(problem, 1.0), rel=1e-3)
    assert_allclose(solution.policy([[0.4], [0.8]]), [[0], [1.6]])
    rough, exact = (jf.steady_states(problem, solution, refine=r)[0] for r in (False, True))
    assert rough.state[0] == close_to(problem.golden_rule(), abs=0.005)
    assert exact.state[0] == close_to(problem.golden_rule(), rel=1e-9)


@pytest.mark.slow
def test_float32_finds_the_golden_rule_where_the_policy_jumps():
    with jax.enable_x64(False):
        for discount in np.linspace(0.02, 0.2, 10):
            problem = Logistic(discount=float(discount))
            solution = jf.solve(problem, jf.Grid.uniform([0.0], [1.2], [601]))
            stable = [rest.state[0] for rest in jf.steady_states(problem, solution) if rest.stable]
            assert stable == close_to([problem.golden_rule()], rel=1e-4)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("semi_lagrangian", [False, True])
def test_coupled_controls_converge_to_riccati_at_first_order(semi_lagrangian):
    problem, x, counts, errors = (
        linear_quadratic(2, coupled=True),
        np.array([1.0, -0.6]),
        (21, 41, 81),
        [],
    )
    for nodes in counts:
        scheme = jf.SemiLagrangian(step=2 / (nodes - 1)) if semi_lagrangian else jf.MarkovChain()
        solution = jf.solve(problem, box(2, nodes), scheme=scheme)
        errors.append(solution.value(x) - problem.exact_value(x))
    assert order(counts, errors) == close_to(-1, abs=0.15)
    assert_allclose(solution.policy(x), problem.exact_policy(x), atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("states", "nodes"), [(1, 101), (3, 31), (4, 21)])
def test_any_dimension_is_within_its_own_error_estimate_of_riccati(states, nodes):
    problem, x = linear_quadratic(states), np.full(states, 0.8)
    solution = jf.solve(problem, box(states, nodes))
    error = solution.value(x) - problem.exact_value(x)
    assert abs(error) < 5 / nodes * abs(problem.exact_value(x))
    # In four dimensions the estimate rests on a grid of only 8 nodes an axis.
    assert error == close_to(solution.grid_error(x), rel=0.4)


def test_uneven_axes():
    problem, x = linear_quadratic(1), np.array([[0.05], [1.0]])
    solution = jf.solve(problem, jf.Grid([np.sinh(np.linspace(-4, 4, 301)) / 12]))
    assert_allclose(solution.value(x), problem.exact_value(x), rtol=0.05)


class Effort(Logistic):
    """The same fishery, steered by an effort that saturates."""

    def drift(self, x, u):
        return super().drift(x, x * jnp.tanh(u) * 3)

    def reward(self, x, u):
        return super().reward(x, x * jnp.tanh(u) * 3)

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.arctanh(jnp.full(1, 2 / 3))


@pytest.mark.slow
def test_a_control_that_enters_nonlinearly_gives_the_same_value():
    direct, by_effort = (jf.solve(kind(slope=0.5), tol=1e-9) for kind in (Logistic, Effort))
    assert_allclose(by_effort.value.values, direct.value.values, rtol=1e-7)


@pytest.mark.parametrize("problem", [Logistic(), Logistic(slope=0.5), Effort()])
def test_the_newton_guess_of_large_grids_is_as_good_as_the_search(problem):
    """Each node goes by itself, so that a search at one cannot hide a bad guess at another."""
    random, slack = np.random.default_rng(0), 1e-8
    grid = jf.Grid.uniform([0.0], [1.2], [2001])
    point, axes = prepared(problem, 1)[0], (axis_of(grid, 0),)
    value = jnp.array(np.cumsum(random.uniform(0, 1.5, 2001)) * 1.2 / 2000)

    def shortfall(case):
        i, start, nudge = case
        stencil = UpwindStencil(node_at(axes, (i,)), value[i], [(value[i + 1], value[i - 1])])

        def search(start, guess=False):
            box = feasible_box(point, stencil.node, start, FURTHEST)
            return maximise(point, stencil, box, slack, guess)

        near = (search((start,))[0] * (1 + nudge),)
        objective = Hamiltonian(point, stencil, point.structure.groups[0])
        return objective(search(near)) - objective(search(near, guess=True))

    nudges = random.normal(size=2001) * 10 ** random.uniform(-5, 0, 2001)
    cases = jnp.arange(2001), random.random(2001), nudges
    assert jax.lax.map(shortfall, cases).max() <= 10 * slack


@pytest.mark.slow
def test_vmap_matches_single_solves_and_reports_failures():
    def solve(discount):
        return jf.solve(Logistic(discount=discount), throw=False)

    batch = jax.jit(jax.vmap(solve))(jnp.array([0.1, 0.3, -1.0]))
    assert batch.converged.tolist() == [True, True, False]
    assert_allclose(batch.value.values[1], solve(0.3).value.values, rtol=1e-5)


def test_changing_numbers_does_not_compile_again():
    jf.solve(Logistic())
    with compiled_programs() as names:
        jf.solve(Logistic(rate=1, discount=np.float64(0.2)), tol=1e-8, max_steps=77)
    assert names == []


def test_a_warm_start_saves_steps():
    cold = jf.solve(Logistic(slope=0.5))
    warm = jf.solve(Logistic(slope=0.5), warm_start=cold)
    assert warm.steps < cold.steps
    assert_allclose(warm.value.values, cold.value.values, rtol=1e-5, atol=1e-9)


def test_an_edge_that_shapes_the_answer_warns():
    with pytest.warns(jf.GridWarning, match="widen the grid"):
        jf.solve(Logistic(), jf.Grid.uniform([0.0], [0.3], [121]))


def test_a_state_off_the_grid_is_never_clamped_silently():
    policy = jf.solve(Logistic()).policy
    with pytest.raises(ValueError, match=r"outside the grid.*\(1\.5\)"):
        policy([[1.0], [1.5]])
    with pytest.raises(Exception, match="outside the grid"):
        eqx.filter_jit(lambda x: policy(x))(jnp.array([1.5]))
    assert np.isnan(policy([1.5], outside="nan"))
    assert policy([1.5], outside="clamp") == policy([1.2])


@pytest.mark.slow
def test_running_out_of_steps_names_the_remedy():
    with pytest.raises(jf.ConvergenceError, match="max_steps"):
        jf.solve(Logistic(slope=0.5), max_steps=0)
    with pytest.raises(Exception, match="max_steps"):
        eqx.filter_jit(jf.solve)(Logistic(slope=0.5), max_steps=0)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"drift": lambda self, x, u: jnp.zeros(2)}, r"drift must return .* shape \(2,\)"),
        ({"reward": lambda self, x, u: u}, "reward must return a scalar"),
        ({"control_bounds": lambda self, x: (0.0, 1.0)}, "control_bounds must return"),
        ({"diffusion": lambda self, x: x}, "diffusion must return a matrix"),
        ({"reward": lambda self, x, u: u[0] * jnp.log(1 - x[0])}, "reward returned NaN"),
        ({"control_bounds": lambda self, x: (x, jnp.ones(1))}, r"crossed bounds.*\(1\.01\)"),
    ],
)
def test_a_faulty_function_is_named(methods, message):
    with pytest.raises(ValueError, match=message):
        jf.solve(type("Faulty", (Logistic,), methods)())


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jf.Grid([[0.0, 2.0, 1.0]]), "2 is followed by 1"),
        (lambda: jf.Grid([0.0, 1.0]), "list of 2 or more nodes"),
        (lambda: jf.Grid.uniform([1.0], [0.0], [5]), "lower < upper"),
        (lambda: jf.solve(Logistic(discount=0.0)), "discount must be greater than zero"),
        (lambda: jf.solve(Logistic(rate=np.nan)), "rate is NaN"),
        (lambda: jf.solve(Logistic(), tol=0), "tol must be"),
        (lambda: jf.solve(Logistic(), scheme=jf.SemiLagrangian(step=20)), "shorter than"),
        (lambda: jf.solve(jf.models.CapelinCod(), box(1, 5)), "capelin, cod"),
        (lambda: Logistic().replace(rat=1), "Did you mean 'rate'"),
    ],
)
def test_bad_arguments_are_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_huge_grid_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        box(4, 2001)
