"""What the edges of a grid do, and that it is said when they shape the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfish as jf
from tests.close import close_to
from tests.problems import LinearQuadratic, Logistic, box


def regulator(noise):
    one = jnp.eye(1)
    return LinearQuadratic(0 * one, one, one, one, noise * one, discount=0.1)


@pytest.mark.parametrize("reach", [1.5, 2.0])
def test_noise_that_is_reflected_warns(reach):
    with pytest.warns(jf.GridWarning, match="noise takes paths to an edge"):
        solution = jf.solve(regulator(1.0), box(1, 401, reach))
    assert solution.value([0.0]) != close_to(regulator(1.0).exact_value(np.zeros(1)), rel=0.02)


def test_noise_that_seldom_reaches_an_edge_does_not():
    solution = jf.solve(regulator(1.0), box(1, 401, 4.0))
    extrapolated = solution.value([0.0]) - solution.grid_error([0.0])
    assert extrapolated == close_to(regulator(1.0).exact_value(np.zeros(1)), rel=0.005)


class Dividends(jf.ControlProblem):
    """De Finetti's problem, if there is no `refill`: pay out all above a barrier, until ruin."""

    refill: float = 0.0
    discount: float = 0.1

    def drift(self, x, u):
        return jnp.where(x > 0, 0.2, self.refill) - u

    def reward(self, x, u):
        return u[0]

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.full(1, 20.0)

    def diffusion(self, x):
        return jnp.full((1, 1), 0.4)


GRID = jf.Grid.uniform([0], [3.0], [301])


def simulated_value(problem, policy):
    options = {"years": 60, "replicates": 4000, "step": 0.005, "keep_paths": False}
    paths = jf.simulate(problem, policy, [0.5], key=jax.random.key(0), **options)
    return paths.present_value.mean()


@pytest.mark.slow
def test_noise_does_not_refill_an_extinct_stock():
    b, a = sorted(np.roots([0.08, 0.2, -0.1]))
    barrier = np.log(b * b / a / a) / (a - b)
    right = (np.exp(a / 2) - np.exp(b / 2)) / (a * np.exp(a * barrier) - b * np.exp(b * barrier))
    solution = jf.solve(Dividends(), GRID)
    assert solution.value([0.0]) == close_to(0, abs=1e-9)
    assert solution.value([0.5]) - solution.grid_error([0.5]) == close_to(right, rel=0.01)
    assert simulated_value(Dividends(), solution) == close_to(right, rel=0.04)


def test_a_floor_that_the_drift_refills_warns_and_is_simulated_alike():
    problem = Dividends(refill=0.2)
    with pytest.warns(jf.GridWarning, match="If the floor is ruin"):
        solution = jf.solve(problem, GRID)
    assert simulated_value(problem, solution) == close_to(solution.value([0.5]), rel=0.02)


def test_a_grid_that_reaches_below_the_declared_floor_warns():
    class Reserved(Logistic):
        def state_floor(self):
            return jnp.array([0.7])

    with pytest.warns(jf.GridWarning, match="start the grid at the floor"):
        jf.solve(Reserved(), jf.Grid.uniform([0.0], [1.2], [121]))
    solution = jf.solve(Reserved(), jf.Grid.uniform([0.7], [1.2], [121]))
    extrapolated = solution.value([0.7]) - solution.grid_error([0.7])
    assert extrapolated == close_to((1 - 0.2 / 0.7) * 0.8 * 0.7 * 0.3 / 0.1, rel=1e-4)


@pytest.mark.parametrize(("discount", "ceiling"), [(1e-4, 0.3), (0.1, 0.5)])
def test_a_drift_that_presses_on_an_edge_warns(discount, ceiling):
    with pytest.warns(jf.GridWarning, match="pressed against an edge"):
        jf.solve(Logistic(discount=discount), jf.Grid.uniform([0.0], [ceiling], [121]))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.jit(jax.grad(f)),
        lambda f: lambda rate: jax.jit(jax.vmap(f))(jnp.array([rate, 0.1, rate])),
    ],
    ids=["grad", "vmap"],
)
def test_the_warning_arrives_once_under_jit_and_only_if_it_is_due(transform):
    def value(rate):
        return jf.solve(Logistic(rate), jf.Grid.uniform([0.0], [0.5], [61])).value([0.3])

    compiled = transform(value)
    with pytest.warns(jf.GridWarning, match="widen the grid") as said:
        jax.block_until_ready(compiled(0.8))
    assert len(said) == 1
    assert np.isfinite(compiled(0.1)).all()


def test_the_warning_points_at_the_callers_line():
    with pytest.warns(jf.GridWarning) as said:
        jf.solve(Logistic(), jf.Grid.uniform([0.0], [0.3], [121]))
    assert said[0].filename == __file__


def test_a_policys_value_warns_of_the_ceiling_too():
    """Under this rule the stock settles at 0.75, where it earns 0.15 (1 - 0.2 / 0.75) a year."""

    def value(ceiling):
        grid = jf.Grid.uniform([0], [ceiling], [121])
        return jf.policy_value(Logistic(), lambda x: 0.2 * x, grid)

    with pytest.warns(jf.GridWarning, match="edge shapes the answer") as caught:
        value(0.5)
    assert caught[0].filename == __file__
    assert value(1.2)([0.75]) == close_to(1.1, rel=1e-5)


def test_a_guessed_floor_that_stops_a_signed_state_warns():
    class Signed(jf.ControlProblem):
        discount: float = 0.1

        def drift(self, x, u):
            return u - 0.5 * x - 1

        def reward(self, x, u):
            return -(x[0] ** 2)

        def control_bounds(self, x):
            return jnp.zeros(1), jnp.ones(1)

    class Declared(Signed):
        def state_floor(self):
            return jnp.full(1, -jnp.inf)

    with pytest.warns(RuntimeWarning, match="Give the problem a `state_floor`"):
        jf.simulate(Signed(), None, [0.5], years=40)
    assert jf.simulate(Declared(), None, [0.5], years=40).final_state[0, 0] == close_to(-2)
