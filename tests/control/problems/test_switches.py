"""A control that sits on a kink or step of the reward moves with it, however that is written."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.control.problems.switches import switches
from tests.problems import Logistic


def schedule(u, most, knots):
    at = jnp.append(jnp.linspace(0, most, knots), 3.0)
    return jnp.interp(u, at, jnp.minimum(at, at[-2]))


# Each is u up to `most`, and gains nothing beyond.
SALES = {
    "minimum": jnp.minimum,
    "interp": lambda u, most: schedule(u, most, 2),
    "long table": lambda u, most: schedule(u, most, 100),
    "where": lambda u, most: jnp.where(u < most, u, most),
    "relu": lambda u, most: u - jax.nn.relu(u - most),
    "min": lambda u, most: jnp.min(jnp.array([9.0, u, most])),
    "max": lambda u, most: -jnp.max(jnp.array([[-u, -most], [0.0, 1.0]]), axis=1)[0],
    "sort": lambda u, most: jnp.sort(jnp.array([u, most]))[0],
    "clamp": lambda u, most: lax.clamp(-1.0, u, most),
    "norm": lambda u, most: (u + most - jnp.linalg.norm(u[None] - most)) / 2,
    "floor": lambda u, most: u - 9 * jnp.floor(u / most),
    "round": lambda u, most: u - 9 * jnp.round(u / most / 2),
    "floor division": lambda u, most: u - 9 * (u // most),
}


@pytest.mark.parametrize("way", SALES)
def test_a_switch_is_found_that_moves_with_the_limit(way):
    def found(u, most):
        return jnp.stack(switches(lambda v: SALES[way](*v), (u, most)))

    def with_slopes(*point):
        return found(*point), jax.jacfwd(found, (0, 1))(*point)

    miss, (by_control, by_limit) = jax.jit(with_slopes)(0.15 - 1e-9, 0.15)
    is_here = (abs(miss) < 1e-7) & (by_control != 0)
    assert is_here.any()
    assert_allclose(by_limit[is_here], -by_control[is_here], rtol=1e-6)


class Market(Logistic):
    """The best catch is `most`, which makes the value (most - most²) / discount."""

    most: float = 0.15
    way: str = eqx.field(default="minimum", static=True)

    def reward(self, x, u):
        return SALES[self.way](u[0], self.most) - u[0] ** 2


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("way", ["minimum", "interp"])
def test_derivatives_follow_the_limit_even_if_the_stock_rests_on_a_node(way):
    def outcomes(most):
        solution = jf.solve(Market(most=most, way=way))
        return jnp.append(solution.value([0.9]), solution.policy([0.9]))

    for most in (0.15, 0.17):  # the first rests at 0.75
        assert_allclose(jax.jacrev(outcomes)(most), [(1 - 2 * most) / 0.1, 1], rtol=1e-4)


# Each is the cost of buying capital at 1, or of selling it at `resale`.
OUTLAYS = {
    "maximum": lambda u, resale: jnp.maximum(u, 0) - resale * jnp.maximum(-u, 0),
    "where": lambda u, resale: jnp.where(u > 0, u, resale * u),
    "abs": lambda u, resale: ((1 + resale) * u + (1 - resale) * abs(u)) / 2,
}


class Firm(jf.ControlProblem):
    """It neither buys nor sells while capital is worth between `resale` and 1."""

    price: float = 0.3
    resale: float = 0.5
    discount: float = 0.05
    way: str = eqx.field(default="maximum", static=True)

    def drift(self, x, u):
        return u - 0.1 * x

    def reward(self, x, u):
        return 2 * self.price * jnp.sqrt(x[0]) - OUTLAYS[self.way](u[0], self.resale) - u[0] ** 2

    def control_bounds(self, x):
        return jnp.full(1, -2.0), jnp.full(1, 3.0)


def firm_at(price, way):
    """The investment of a firm that buys and of one that waits, and the value of the second."""
    solution = jf.solve(Firm(price, way=way), jf.Grid.uniform([0.1], [30.0], [151]))
    return jnp.append(solution.policy([[1.0], [12.0]]), solution.value([12.0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "in_float64"), [("maximum", True), ("where", False), ("abs", True)]
)
def test_a_control_stays_on_a_kink_at_zero(way, in_float64):
    right = (firm_at(0.3 + 1e-5, way) - firm_at(0.3 - 1e-5, way)) / 2e-5
    assert right[0] > 1
    assert abs(right[1]) < 1e-3
    with jax.enable_x64(in_float64):
        assert_allclose(jax.jacfwd(firm_at)(0.3, way), right, rtol=2e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.long
def test_a_kink_at_zero_adds_nothing_to_a_second_derivative():
    slope = jax.jacfwd(lambda price: firm_at(price, "maximum")[2])
    right = (slope(0.3 + 1e-6) - slope(0.3 - 1e-6)) / 2e-6
    assert_allclose(jax.jacfwd(slope)(0.3), right, rtol=1e-3)
