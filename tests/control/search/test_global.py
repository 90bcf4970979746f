"""Rewards and drifts that a search by derivatives alone gets wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.control.problems.inspection import prepared
from tests.close import close_to
from tests.compiles import compiled_programs
from tests.control.hjb import brute_force
from tests.problems import Logistic, linear_quadratic

slow, long = pytest.mark.slow, pytest.mark.long
AXIS = np.linspace(0, 1.2, 241)


def profit(xp, two_peaks, u):
    peaks = 0.5 * xp.exp(-(((u - 0.05) / 0.1) ** 2)) + xp.exp(-(((u - 0.4) / 0.1) ** 2))
    return xp.where(two_peaks > 0, peaks, u - u**2 - 0.3 * xp.sqrt(u))


class Peaks(jf.ControlProblem):
    """Two peaks, or else one that economies of scale hide behind a dip."""

    two_peaks: float
    discount: float = 0.05

    def drift(self, x, u):
        return 0.8 * x * (1 - x) - u

    def reward(self, x, u):
        return profit(jnp, self.two_peaks, u[0])

    def control_bounds(self, x):
        return jnp.zeros(1), 3 * x


def by_brute_force(two_peaks):
    x = AXIS[:, None]
    u = 3 * x * np.linspace(0, 1, 4001)
    options = brute_force.table([AXIS], [0.8 * x * (1 - x) - u], profit(np, two_peaks, u))
    return brute_force.optimum(options, AXIS.shape, 0.05)[0]


@slow
@pytest.mark.parametrize("two_peaks", [0.0, 1.0])
def test_the_highest_peak_is_found(two_peaks):
    solution = jf.solve(Peaks(two_peaks), jf.Grid([AXIS]))
    assert_allclose(solution.value.values, by_brute_force(two_peaks), rtol=1e-3, atol=1e-9)


@slow
@long
def test_a_batch_under_jit_is_global_too():
    batch = jax.jit(jax.vmap(lambda kind: jf.solve(Peaks(kind), jf.Grid([AXIS])).value.values))
    right = [by_brute_force(kind) for kind in (0, 1)]
    assert_allclose(batch(jnp.array([0.0, 1.0])), right, rtol=1e-3, atol=1e-9)


@slow
@long
def test_a_large_grid_is_global_too():
    """It takes Newton's guesses, and is audited only at a sample of its nodes."""

    class WithIdleState(Peaks):
        def drift(self, x, u):
            return jnp.append(super().drift(x[:1], u), 0.5 - x[1])

        def control_bounds(self, x):
            return super().control_bounds(x[:1])

    solution = jf.solve(WithIdleState(0.0), jf.Grid([AXIS, np.linspace(0, 1, 421)]))
    assert_allclose(solution.value.values.T, [by_brute_force(0)] * 421, rtol=1e-3, atol=1e-9)


@slow
def test_the_semi_lagrangian_scheme_is_global_too():
    solution = jf.solve(Peaks(1.0), jf.Grid([AXIS]), scheme=jf.SemiLagrangian(step=0.01))
    assert_allclose(solution.value.values[20:], by_brute_force(1)[20:], rtol=0.01)


@pytest.mark.cpu_settings
def test_a_concave_problem_is_never_scanned():
    class Concave(Logistic):
        pass

    with compiled_programs() as names:
        jf.solve(Concave(slope=0.5))
    assert names.count("_batch") == 2  # the search, and the marks at the edges


@slow
def test_a_guarded_logarithm_gives_the_closed_form():
    class Gompertz(jf.ControlProblem):
        discount: float = 0.05

        def drift(self, x, u):
            return -0.5 * x * jnp.log(jnp.maximum(x, 1e-9)) - u

        def reward(self, x, u):
            return jnp.log(jnp.maximum(u[0], 1e-9))

        def control_bounds(self, x):
            return jnp.zeros(1), 3 * x

    solution, x = jf.solve(Gompertz(), jf.Grid.uniform([0], [2.0], [401])), np.c_[[0.1, 0.37, 1]]
    assert_allclose(solution.policy(x), 0.55 * x, rtol=0.002)
    right = np.log(x[:, 0]) / 0.55 + (np.log(0.55) - 1) / 0.05
    assert_allclose(solution.value(x), right, rtol=0.001)


def test_a_drift_that_rises_and_then_falls_with_the_control():
    class Firm(jf.ControlProblem):
        discount: float = 0.1

        def drift(self, x, u):
            return (u - u**2 - 0.1) * x

        def reward(self, x, u):
            return jnp.sqrt(x[0]) - u[0] * x[0]

        def control_bounds(self, x):
            return jnp.zeros(1), jnp.full(1, 2.0)

    axis, u = np.linspace(0, 20, 241), np.linspace(0, 2, 4001)[None, :]
    x = axis[:, None]
    options = brute_force.table([axis], [(u - u**2 - 0.1) * x], np.sqrt(x) - u * x)
    solution = jf.solve(Firm(), jf.Grid([axis]))
    right = brute_force.optimum(options, axis.shape, 0.1)[0]
    assert_allclose(solution.value.values, right, rtol=1e-4, atol=1e-9)
    assert solution.value([2.0]) == close_to(12.40519, rel=1e-6)


def upkeep(xp, x, u, free):
    """Any control but `free` has a fixed cost."""
    return -((x - 1) ** 2) - 0.5 * (u - free) ** 2 - xp.where(u != free, 0.3, 0)


@pytest.mark.parametrize("free", [0.0, 0.0625])
def test_a_fixed_cost_is_avoided_inside_the_range(free):
    class Managed(jf.ControlProblem):
        free: float
        discount: float = 0.1

        def drift(self, x, u):
            return 0.2 * (1.2 - x) + u

        def reward(self, x, u):
            return upkeep(jnp, x[0], u[0], self.free)

        def control_bounds(self, x):
            return jnp.full(1, -2.3), jnp.full(1, 3.1)

    axis = np.linspace(0, 4, 241)
    x, u = axis[:, None], np.append(np.linspace(-2.3, 3.1, 4000), free)[None, :]
    options = brute_force.table([axis], [0.2 * (1.2 - x) + u], upkeep(np, x, u, free))
    solution = jf.solve(Managed(free), jf.Grid([axis]))
    right, columns = brute_force.optimum(options, axis.shape, 0.1)
    assert_allclose(solution.value.values, right, rtol=1e-4)
    is_free = u[0, columns] == free
    assert is_free.any()
    assert_allclose(solution.policy.values[is_free], free, rtol=0)


class Capped(jf.ControlProblem):
    """At (0.75, 0.75) a cap of 0.3 on the total catch binds for ever."""

    cap: float = 0.3
    discount: float = 0.05

    def drift(self, x, u):
        return 0.8 * x * (1 - x) - u

    def penalty(self, excess):
        return jnp.where(excess > 0, 1e3, 0)

    def reward(self, x, u):
        return u.sum() - u @ u - self.penalty(u.sum() - self.cap)

    def control_bounds(self, x):
        return jnp.zeros(2), 3 * x


class Fined(Capped):
    def penalty(self, excess):
        return 50 * jax.nn.relu(excess)


@slow
@pytest.mark.parametrize("kind", [Capped, pytest.param(Fined, marks=long)])
def test_a_joint_limit_written_as_a_penalty_binds(kind):
    solution = jf.solve(kind(), jf.Grid.uniform([0, 0], [1.2, 1.2], [25, 25]))
    assert solution.value([0.75, 0.75]) == close_to(5.1, rel=1e-6)
    assert_allclose(solution.policy([0.75, 0.75]), 0.15, rtol=1e-3)


@slow
@long
@pytest.mark.parametrize("kind", [Capped, Fined])
def test_a_joint_limit_has_its_shadow_price(kind):
    """With a cap c that binds, each catch is c / 2 and the value is (c - c² / 2) / discount."""

    def outcomes(cap):
        solution = jf.solve(kind(cap), jf.Grid.uniform([0, 0], [1.2, 1.2], [25, 25]))
        return jnp.append(solution.value([0.9, 0.9]), solution.policy([0.9, 0.9]))

    assert_allclose(jax.jacrev(outcomes)(0.28), [0.72 / 0.05, 0.5, 0.5], rtol=1e-3)


class Curved(jf.ControlProblem):
    """With a large stock, the catches are `cap` × (1, `price`) / √(1 + price²)."""

    cap: float
    price: float
    discount: float = 0.1

    def drift(self, x, u):
        return 0.8 * x * (1 - x) - u.sum()

    def reward(self, x, u):
        return u[0] + self.price * u[1] - u @ u - jnp.where(u @ u > self.cap**2, 1e3, 0)

    def control_bounds(self, x):
        return jnp.zeros(2), jnp.full(2, 2 * x[0])


@slow
@long
def test_derivatives_follow_a_curved_joint_limit():
    def outcomes(numbers):
        solution = jf.solve(Curved(*numbers), jf.Grid.uniform([0.0], [1.5], [31]))
        return jnp.append(solution.policy([0.8]), solution.value([0.8]))

    def exact(numbers):
        cap, price = numbers
        length = jnp.sqrt(1 + price**2)
        return cap * jnp.array([1 / length, price / length, (length - cap) / 0.1])

    numbers = jnp.array([0.11, 0.8])
    assert_allclose(jax.jacrev(outcomes)(numbers), jax.jacrev(exact)(numbers), rtol=1e-3)
    found, right = (jax.hessian(lambda n, f=f: f(n)[2])(numbers) for f in (outcomes, exact))
    assert_allclose(found, right, rtol=1e-3, atol=1e-4)


def test_steps_in_the_code_couple_controls_and_bend_the_drift():
    class Stepped(Capped):
        def drift(self, x, u):
            return super().drift(x, u) - jnp.where(u > 0.2, 0.01, 0)

    class Separate(Capped):
        def penalty(self, excess):
            return 2 * excess / self.discount

    def read(problem):
        structure = prepared(problem, 2)[0].structure
        return len(structure.groups), structure.drift_is_affine, structure.is_smooth

    assert read(Capped()) == (1, True, False)
    assert read(Stepped()) == (1, False, False)
    assert read(Separate()) == (2, True, True)
    assert read(linear_quadratic(2, coupled=True)) == (1, True, True)
    assert read(jf.models.CapelinCod()) == (2, True, True)
