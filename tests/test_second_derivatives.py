"""Every implicit rule, differentiated twice, against differences of its first derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish import assessment
from jaxfish.core.implicit import with_root_derivative
from tests.assessment.truth import TIMING, simulated
from tests.close import close_to
from tests.control.open_loop.test_solve_path import Mine
from tests.problems import LinearQuadratic, Logistic, box, linear_quadratic

slow, long = pytest.mark.slow, pytest.mark.long
STOCK = simulated(0, noise=0.2, years=22, ages=9)
MODES = {
    "forward": lambda f: jax.jacfwd(jax.jacfwd(f)),
    "reverse": lambda f: jax.jacrev(jax.jacrev(f)),
    "inside jit": lambda f: jax.hessian(jax.jit(f)),
}


def regulated(q):
    one = jnp.eye(1)
    problem = LinearQuadratic(0 * one, one, q * one, one, discount=0.1)
    solution = jf.solve(problem, box(1, 201), tol=1e-11)
    return jnp.append(solution.value([1.0]), solution.policy([1.0]))


@slow
@pytest.mark.parametrize(
    "mode", ["forward", *(pytest.param(m, marks=long) for m in list(MODES)[1:])]
)
def test_the_regulators_value_and_policy_have_riccatis_curvature(mode):
    # Both are -P, where P² + 0.1 P = q.
    assert_allclose(MODES[mode](regulated)(1.0), 2 / 4.01**1.5, rtol=0.025)


@slow
@pytest.mark.parametrize("mode", MODES)
def test_a_bang_bang_policy_refuses_a_second_derivative(mode):
    with pytest.raises(Exception, match="The policy jumps"):
        jax.block_until_ready(MODES[mode](lambda c: jf.solve(Logistic(cost=c)).value([0.4]))(0.2))


def test_a_root_has_derivatives_of_every_order():
    def cube_root(a):
        found = jnp.cbrt(a)[None]
        return with_root_derivative(lambda x: x**3 - a, found, 3 * found[None] ** 2)[0]

    assert jax.hessian(cube_root)(8.0) == close_to(-2 / 9 / 32)
    assert jax.grad(jax.hessian(cube_root))(8.0) == close_to(10 / 27 / 256)


def fished(rate):
    problem = Logistic(rate=rate, slope=0.5)
    solution = jf.solve(problem, tol=1e-12)
    (rest,) = jf.steady_states(problem, solution, near=[0.6])
    return jnp.hstack([solution.policy([0.9]), rest.state, rest.control])


def coupled(factor):
    problem, x = linear_quadratic(2, coupled=True), jnp.array([1.05, 0.65])
    changed = problem.replace(b=problem.b * factor, r=problem.r * factor**3)
    solution = jf.solve(changed, box(2, 15), tol=1e-12)
    return jnp.append(solution.value(x), solution.policy(x))


def under_a_rule(share):
    problem, grid = Logistic(slope=0.5), Logistic().default_grid()
    (rest,) = jf.steady_states(problem, lambda x: share * x**2, near=[0.6])
    return jnp.append(
        jf.policy_value(problem, lambda x: share * x, grid, tol=1e-12)([0.9]), rest.state
    )


class Costly(Mine):
    def reward(self, x, u):
        return u[0] - (u[0] ** 2 + self.sale * u[0] ** 4) / 2 - self.rent


def mined(steepness):
    path = jf.solve_path(Costly(sale=steepness), steps=48)
    return jnp.hstack([path.stop_time, path.value, path.control[0]])


def tuned(natural):
    found = assessment.laurec_shepherd(STOCK.catch, natural, STOCK.index, TIMING, tol=1e-13)
    return found.numbers[-1, 2:4]


def separable(natural):
    found = assessment.separable_vpa(STOCK.catch[:, :-1], natural, reference_age=4, terminal_f=0.4)
    return found.fishing_mortality[3, 2:4]


def reference_points(natural):
    ages = np.arange(1.0, 9)
    profile = assessment.AgeProfile(np.minimum(ages / 4, 1), natural, ages**1.5, ages**1.5, 1.0)
    return jnp.array([profile.f_slope(0.1).f, profile.f_for_catch(np.ones(8), 20.0).f])


@slow
@long
@pytest.mark.parametrize(
    ("function", "at"),
    [
        (fished, 0.8),
        (coupled, 1.0),
        (under_a_rule, 0.31),
        (mined, 0.5),
        (tuned, 0.2),
        (separable, 0.2),
        (reference_points, 0.2),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_second_derivative_matches_differences_of_the_first(function, at):
    def slope(at):
        return jax.jvp(function, (at,), (1.0,))[1]

    def both(at):
        return jax.jvp(slope, (at,), (1.0,))

    # A control is found to about 1e-7, so a shorter step would measure that instead.
    (_, second), (above, _), (below, _) = map(both, (at, at + 1e-3, at - 1e-3))
    assert_allclose(second, (above - below) / 2e-3, rtol=1e-3)
