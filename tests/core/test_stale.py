"""A number that a user's code takes from outside is read afresh when it has changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.core.jit.stale import forget_if_changed
from tests.close import close_to
from tests.problems import Logistic

CHANGED = "uses a number from outside"


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (1.0, 1.0 + 1e-13),
        (np.zeros(5000), np.eye(1, 5000, 2500)[0]),
        (jnp.zeros(5000), jnp.zeros(5000).at[2500].set(1e-20)),
    ],
    ids=["last digits", "NumPy table", "JAX table"],
)
def test_the_least_change_is_noticed(before, after, monkeypatch):
    cleared, outside = [], [before]
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))

    def function(x):
        return jnp.sum(x * outside[0])

    def call(function, x):
        return function(x)

    for _ in range(2):
        assert not forget_if_changed(call, function, np.ones(()))
    outside[0] = after
    with pytest.warns(RuntimeWarning, match=f"function {CHANGED}"):
        assert forget_if_changed(call, function, np.ones(()))
    assert not forget_if_changed(call, function, np.ones(()))
    assert cleared == [True]


@pytest.mark.slow
def test_a_solve_follows_a_changed_number():
    price = 1.0

    class Priced(Logistic):
        def reward(self, x, u):
            return price * super().reward(x, u)

    first = jf.solve(Priced(slope=0.5)).value.values
    price = 3.0
    with pytest.warns(RuntimeWarning, match=f"Priced {CHANGED}") as caught:
        second = jf.solve(Priced(slope=0.5)).value.values
    assert caught[0].filename == __file__
    assert_allclose(second, 3 * first, rtol=1e-5)


@pytest.mark.slow
def test_a_simulation_follows_a_changed_policy():
    """Under a constant effort, the stock settles at 1 - effort / rate."""
    effort = 0.2

    def policy(x):
        return effort * x

    def final_stock():
        return jf.simulate(Logistic(), policy, [0.6], years=60).final_state[0, 0]

    assert final_stock() == close_to(0.75, rel=1e-6)
    effort = 0.4
    with pytest.warns(RuntimeWarning, match=f"policy {CHANGED}"):
        assert final_stock() == close_to(0.5, rel=1e-6)


@pytest.mark.slow
def test_code_that_has_not_changed_is_never_suspected():
    """Any warning fails a test."""
    solution = jf.solve(Logistic(slope=0.5))

    def cautious(x):
        return 0.9 * solution.policy(x)

    def value(rate):
        return jf.policy_value(Logistic(rate, slope=0.5), cautious)([0.6])

    first = value(0.8)
    for again in (value, jax.jit(value), lambda rate: jax.value_and_grad(value)(rate)[0]):
        assert again(0.8) == close_to(first, rel=1e-6)
    assert jax.vmap(value)(jnp.array([0.8, 0.9]))[0] == close_to(first, rel=1e-6)
