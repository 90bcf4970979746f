import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from tests.close import close_to
from tests.problems import Logistic, barents_grid, box, linear_quadratic

slow, long = pytest.mark.slow, pytest.mark.long


def central_differences(function, at, step=1e-5):
    return np.stack(
        [(function(at + s) - function(at - s)) / (2 * step) for s in step * np.eye(len(at))], -1
    )


@slow
@pytest.mark.parametrize(
    ("scheme", "noise"),
    [
        (jf.MarkovChain(), None),
        pytest.param(jf.MarkovChain(), [[0.1], [0.13]], marks=long),
        pytest.param(jf.SemiLagrangian(), None, marks=long),
        pytest.param(jf.SemiLagrangian(), [[0.1], [0.13]], marks=long),
    ],
)
def test_every_parameter_matches_central_differences_on_a_grid_with_zero(scheme, noise):
    model = jf.models.CapelinCod(noise=noise)
    values, x = model.parameters(), jnp.array([7130.0, 2410.0])

    def outcomes(factors):
        changed = model.replace(
            **{k: v * f for (k, v), f in zip(values.items(), factors, strict=True)}
        )
        solution = jf.solve(changed, barents_grid(41), scheme=scheme, tol=1e-11, throw=False)
        everywhere = solution.value.values.mean() + solution.policy.values.mean()
        return jnp.array([solution.value(x), *solution.policy(x), everywhere])

    at = np.ones(len(values))
    ours, theirs = jax.jacrev(outcomes)(at), central_differences(outcomes, at)
    assert np.isfinite(ours).all()
    # A difference is only as exact as the solves: their tolerance over its step.
    assert_allclose(ours[0], theirs[0], rtol=1e-4, atol=1e-11 / 1e-5 * outcomes(at)[0])
    # The search leaves up to 4e-8 of noise in a control, which a difference makes 2e-3 of it.
    assert_allclose(ours[1:3], theirs[1:3], rtol=1e-2, atol=2e-3 * outcomes(at)[1:3].max())


def test_forward_mode_matches_reverse_mode_without_jit():
    def value(discount):
        return jf.solve(Logistic(discount=discount, slope=0.5), tol=1e-9).value([0.4])

    difference = (value(0.1 + 1e-5) - value(0.1 - 1e-5)) / 2e-5
    assert jax.grad(value)(0.1) == close_to(difference, rel=1e-5)
    assert jax.jvp(value, (0.1,), (1.0,))[1] == close_to(difference, rel=1e-5)


@slow
def test_reverse_mode_under_jit_and_vmap_matches_differences():
    def outcomes(cost):
        solution = jf.solve(Logistic(cost=cost[0], slope=0.5), tol=1e-11)
        return jnp.append(solution.value([0.9]), solution.policy([0.9]))

    costs = np.array([[0.1], [0.2]])
    differences = [central_differences(outcomes, cost) for cost in costs]
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(outcomes)))(costs), differences, rtol=1e-3)


@slow
def test_the_second_derivative_of_the_value_matches_differences_of_the_first():
    def value(cost):
        return jf.solve(Logistic(cost=cost, slope=0.5), tol=1e-11).value([0.4])

    difference = (jax.grad(value)(0.2 + 1e-5) - jax.grad(value)(0.2 - 1e-5)) / 2e-5
    assert jax.hessian(value)(0.2) == close_to(difference, rel=1e-4)


def value_with_outside(cost):
    class Closure(Logistic):
        def reward(self, x, u):
            return Logistic(cost=cost).reward(x, u)

    return jf.solve(Closure()).value([0.4])


@slow
@long
def test_a_number_from_outside_the_fields_may_be_batched():
    by_field = [jf.solve(Logistic(cost=cost)).value([0.4]) for cost in (0.2, 0.3)]
    assert_allclose(jax.vmap(value_with_outside)(jnp.array([0.2, 0.3])), by_field, rtol=1e-5)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(
    "function", [value_with_outside, pytest.param(jax.jit(value_with_outside), marks=slow)]
)
def test_a_derivative_by_a_number_outside_the_fields_is_refused(derivative, function):
    with pytest.raises(ValueError, match="Make that number a field"):
        derivative(function)(0.2)


@slow
@long
def test_coupled_controls():
    problem, x = linear_quadratic(2, coupled=True), jnp.array([1.05, 0.65])

    @jax.jit
    def outcomes(factors):
        changed = problem.replace(b=problem.b * factors[0], r=problem.r * factors[1])
        solution = jf.solve(changed, box(2, 21), tol=1e-11)
        on_a_kink = solution.policy.values[19, 7]  # one drift is held at zero here
        return jnp.hstack([solution.value(x), solution.policy(x), on_a_kink])

    at = jnp.ones(2)
    # The search leaves the controls uncertain by 1e-9, which a shorter step would magnify.
    assert_allclose(jax.jacfwd(outcomes)(at), central_differences(outcomes, at, 1e-3), rtol=1e-4)


@slow
def test_the_sensitivity_table_matches_the_golden_rule():
    problem = Logistic()
    table = jf.sensitivity(problem, [0.5], parameters=["rate", "cost", "discount"]).to_dataframe()
    for name in table.index:
        more, less = (
            problem.replace(**{name: getattr(problem, name) * f}) for f in (1.0001, 0.9999)
        )
        exact = np.log(more.golden_rule() / less.golden_rule()) / 2e-4
        assert table.loc[name, "steady_x1"] == close_to(exact, rel=1e-5)
    assert table.loc["discount", "value"] == close_to(-1, abs=0.1)


@slow
def test_steady_states_under_jit_and_vmap():
    def rest(cost):
        problem = Logistic(cost=cost)
        return jf.steady_states(problem, jf.solve(problem), near=[0.5])[0].state[0]

    exact = [Logistic(cost=cost).golden_rule() for cost in (0.1, 0.3)]
    assert_allclose(jax.jit(jax.vmap(rest))(jnp.array([0.1, 0.3])), exact)


@pytest.mark.parametrize("nodes", [61, 121])
def test_the_reverse_gradient_of_an_exhaustible_resource(nodes):
    def value(discount):
        problem = Logistic(rate=0.0, cost=0.0, slope=1.0, discount=discount)
        return jf.solve(problem, jf.Grid.uniform([0.0], [1.5], [nodes]), tol=1e-10).value([0.6])

    assert jax.grad(value)(0.1) == close_to((value(0.10001) - value(0.09999)) / 2e-5, rel=1e-5)


def test_a_number_in_a_function_that_is_a_field_is_refused_too():
    class Growing(Logistic):
        growth: object = None

        def drift(self, x, u):
            return self.growth(x) - u

    with pytest.raises(ValueError, match="Make that number a field"):
        jax.grad(lambda r: jf.solve(Growing(growth=lambda x: r * x * (1 - x))).value([0.6]))(0.8)
