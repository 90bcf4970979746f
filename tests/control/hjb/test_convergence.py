"""What "converged" promises, and the causes that are named when it cannot be had."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from tests.close import close_to
from tests.control.hjb import drawn
from tests.problems import Logistic

slow = pytest.mark.slow
X = np.linspace(0.2, 1.2, 6)[:, None]


class RiskAverse(jf.ControlProblem):
    """With the utility -1 / catch, the best catch is (0.5 + discount) x / 2."""

    guard: float = 0.0
    offset: float = 0.0
    most: float = np.inf
    discount: float = 0.05

    def drift(self, x, u):
        return 0.5 * x * (1 - x) - u

    def reward(self, x, u):
        return self.offset - 1 / (u[0] + self.guard)

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.where(x > 0, self.most, 0)


def stocks(lowest):
    return jf.Grid.uniform([lowest], [1.5], [401])


@slow
@pytest.mark.parametrize("in_float64", [True, False])
@pytest.mark.parametrize(("guard", "most", "lowest"), [(0.0, np.inf, 1e-4), (1e-9, 4.5, 0.0)])
def test_a_singular_node_excuses_no_other(in_float64, guard, most, lowest):
    with jax.enable_x64(in_float64):
        solution = jf.solve(RiskAverse(guard, most=most), stocks(lowest))
        assert_allclose(solution.policy(X), 0.275 * X, rtol=0.003)
        assert solution.value([1.0]) == close_to(-11 / 0.275**2, rel=0.001)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_tol_bounds_the_error_at_every_node(tol):
    rough, exact = (jf.solve(RiskAverse(1e-9), stocks(0.0), tol=t) for t in (tol, 1e-13))
    assert rough.residual <= tol
    assert_allclose(rough.value.values, exact.value.values, rtol=2 * tol)


def test_a_constant_in_the_reward_excuses_no_error_in_the_policy():
    solution = jf.solve(RiskAverse(offset=1e8), stocks(1e-2))
    assert_allclose(solution.policy(X), 0.275 * X, rtol=0.003)


@slow
def test_a_policys_value_and_gradient_are_right_beside_a_singular_node():
    problem = RiskAverse(1e-12)
    solution = jf.solve(problem, stocks(0.0))
    assert_allclose(jf.policy_value(problem, solution).values, solution.value.values, rtol=1e-5)

    def value(discount):
        return jf.solve(problem.replace(discount=discount), stocks(0.0), tol=1e-10).value([1.0])

    difference = (value(0.05 + 1e-6) - value(0.05 - 1e-6)) / 2e-6
    for derivative in (jax.grad, jax.jacfwd):
        assert derivative(value)(0.05) == close_to(difference, rel=1e-4)


@pytest.mark.parametrize(
    "problem", [RiskAverse(discount=1e-5), RiskAverse(offset=1e8, most=3.0)], ids=["slow", "offset"]
)
def test_rounding_that_decides_the_policy_is_named(problem):
    with jax.enable_x64(False):
        with pytest.raises(jf.ConvergenceError, match=r"Rounding hides.*use float64"):
            jf.solve(problem, stocks(1e-2))
        assert not jf.solve(problem, stocks(1e-2), throw=False).converged
    right = (0.5 + problem.discount) / 2 * X
    assert_allclose(jf.solve(problem, stocks(1e-2)).policy(X), right, rtol=0.003)


class Isoelastic(jf.ControlProblem):
    """At large catches, the constant in this usual form of the utility is nearly all of it."""

    aversion: float
    capacity: float
    most: float
    discount: float = 0.05

    def drift(self, x, u):
        return 0.5 * x * (1 - x / self.capacity) - u

    def reward(self, x, u):
        return (u[0] ** (1 - self.aversion) - 1) / (1 - self.aversion)

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.full(1, self.most)


@slow
@pytest.mark.parametrize(
    "problem",
    [Isoelastic(2.0, 100.0, 1e6), Isoelastic(3.0, 100.0, np.inf), Isoelastic(7.0, 10.0, 1e5)],
)
def test_rounding_leaves_no_control_stuck_far_out_without_a_word(problem):
    def solved():
        grid = jf.Grid.uniform([0.02 * problem.capacity], [1.5 * problem.capacity], [401])
        return jf.solve(problem, grid, throw=False)

    right = solved()
    with jax.enable_x64(False):
        rough = solved()
    assert right.converged
    assert not rough.converged or np.allclose(rough.policy.values, right.policy.values, rtol=0.2)


@slow
def test_a_utility_that_is_sated_in_float32_is_named():
    class Saver(RiskAverse):
        def drift(self, x, u):
            return 0.03 * x + 1 - u

        def reward(self, x, u):
            return 1 - jnp.exp(-8 * u[0])

        def control_bounds(self, x):
            return jnp.zeros(1), jnp.full(1, jnp.inf)

    grid = jf.Grid.uniform([0.0], [20.0], [61])
    with jax.enable_x64(False), pytest.raises(jf.ConvergenceError, match="use float64"):
        jf.solve(Saver(), grid)
    # Far from the floor, consumption is income plus (discount - interest) / (8 × interest).
    right = 0.03 * 18 + 1 + 0.02 / (8 * 0.03)
    assert jf.solve(Saver(), grid).policy([18.0]) == close_to(right, rel=0.02)


class Ramsey(jf.ControlProblem):
    """At the modified golden rule, the capital is `scale` × 1.5^(1 / 0.7)."""

    aversion: float = 7.0
    most: float = 5.0
    scale: float = 1.0
    discount: float = 0.05

    def drift(self, x, u):
        return self.scale * 0.5 * (x / self.scale) ** 0.3 - 0.05 * x - u

    def reward(self, x, u):
        is_log = self.aversion == 1
        power = u[0] ** (1 - self.aversion) / jnp.where(is_log, 1, 1 - self.aversion)
        return jnp.where(is_log, jnp.log(u[0]), power)

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.full(1, self.most * self.scale)

    def consumption_at_rest(self):
        capital = self.scale * 1.5 ** (1 / 0.7)
        solution = jf.solve(self, jf.Grid.uniform([0.1 * capital], [5 * capital], [401]))
        return solution.policy([capital])[0] / self.scale


@slow
@pytest.mark.parametrize("in_float64", [True, False])
@pytest.mark.parametrize("most", [5.0, np.inf])
@pytest.mark.parametrize(("aversion", "scale"), [(7.0, 1.0), (12.0, 1.0), (1.0, 1e-3), (1.0, 1e9)])
def test_any_risk_aversion_and_bound_gives_the_golden_rule(in_float64, most, aversion, scale):
    with jax.enable_x64(in_float64):
        found = Ramsey(aversion, most, scale).consumption_at_rest()
    assert found == close_to(0.5 * 1.5 ** (0.3 / 0.7) - 0.05 * 1.5 ** (1 / 0.7), rel=0.005)


def test_a_reward_that_underflows_is_named():
    with jax.enable_x64(False), pytest.raises(jf.ConvergenceError, match="use float64"):
        Ramsey(scale=1e7).consumption_at_rest()
    assert Ramsey(scale=1e7).consumption_at_rest() == close_to(0.50566, rel=0.005)


def test_a_reward_of_minus_infinity_at_the_floor_is_named():
    with pytest.raises(ValueError, match=r"minus infinity for the only control.*\(0\)"):
        jf.solve(Ramsey(aversion=1.0), jf.Grid.uniform([0.0], [5.0], [401]))


@slow
@pytest.mark.parametrize("in_float64", [True, False])
def test_a_linear_reward_asks_for_a_finite_bound_and_then_gives_clarks_value(in_float64):
    class Clark(RiskAverse):
        def reward(self, x, u):
            return u[0]

    rest = 0.45
    with jax.enable_x64(in_float64):
        with pytest.raises(ValueError, match="Give it a finite bound"):
            jf.solve(Clark(), stocks(0.0))
        assert not jf.solve(Clark(), stocks(0.0), throw=False).converged
        value = jf.solve(Clark(most=30.0), stocks(0.0)).value([1.0])
    assert value == close_to(1 - rest + 0.5 * rest * (1 - rest) / 0.05, rel=0.002)


@slow
@pytest.mark.parametrize("nodes", [2001, 20001])
def test_a_bang_bang_switch_settles_in_few_steps_however_fine_the_grid(nodes):
    problem, grid = Logistic(), jf.Grid.uniform([0.0], [1.2], [nodes])
    catch = jf.solve(problem, grid, tol=1e-10, max_steps=60).policy.values[:, 0]
    switch = grid.axes[0][np.argmax(catch > 0)]
    assert switch == close_to(problem.golden_rule(), abs=2.4 / nodes)


def test_a_custom_vjp_is_asked_to_be_a_custom_jvp():
    def with_profit(profit):
        return type("Custom", (Logistic,), {"reward": lambda self, x, u: profit(u[0])})()

    backward, forward = (kind(lambda u: u - u * u) for kind in (jax.custom_vjp, jax.custom_jvp))
    backward.defvjp(lambda u: (backward(u), u), lambda u, change: ((1 - 2 * u) * change,))
    forward.defjvps(lambda change, _, u: (1 - 2 * u) * change)
    with pytest.raises(TypeError, match=r"jax\.custom_jvp"):
        jf.solve(with_profit(backward))
    solution = jf.solve(with_profit(forward), jf.Grid.uniform([0.0], [1.5], [61]))
    assert solution.value([0.6]) == close_to(1.65980, rel=1e-5)


def test_a_control_in_the_diffusion_is_refused():
    kind = type("Controlled", (Logistic,), {"diffusion": lambda self, x, u: u[:, None]})
    with pytest.raises(TypeError, match=r"write diffusion\(self, x\)"):
        jf.solve(kind())


def test_a_solutions_functions_can_be_compiled():
    solution, x = jf.solve(Logistic()), jnp.array([0.6])
    assert jax.jit(solution.value)(x) == close_to(solution.value(x))
    assert_allclose(jax.jit(solution.policy)(x), solution.policy(x))


@slow
@pytest.mark.long
@pytest.mark.parametrize("first", [0, 1], ids=["float64", "float32"])
@pytest.mark.parametrize(("family", "count"), [("one", 60), ("two", 4)])
def test_drawn_problems_are_right_or_loud(family, count, first):
    verdicts = {seed: drawn.verdict(family, seed) for seed in range(first, 2 * count, 2)}
    assert not {seed: found for seed, found in verdicts.items() if found[0] == "wrong"}
    assert sum(outcome == "right" for outcome, _ in verdicts.values()) >= 0.95 * count


@slow
@pytest.mark.parametrize(
    "seed",
    [677, 385, 457, 964],
    ids=["rest beside a singularity", "unbounded CRRA", "unbounded S-shape", "flat value"],
)
def test_drawn_problems_that_rounding_could_spoil_are_right(seed):
    outcome, reason = drawn.verdict("one", seed)
    assert outcome == "right", reason


@pytest.mark.slow
def test_a_noisy_bang_bang_policy_does_not_flip_a_node_for_ever():
    assert jf.solve(jf.models.Schaefer(noise=0.1)).steps < 12
