import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxfish as jf
from tests.close import close_to


class Mine(jf.PathProblem):
    """Hotelling's mine, with the profit u - u² / 2 - `rent` a year while it is open."""

    ore: float = 10.0
    rent: float = 0.08
    sale: float = 0.0
    discount: float = 0.1

    def initial_state(self):
        return jnp.array([self.ore])

    def drift(self, x, u):
        return -u

    def reward(self, x, u):
        return u[0] - u[0] ** 2 / 2 - self.rent

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.full(1, jnp.inf)

    def scrap_value(self, x, time):
        return self.sale + 0 * time

    def final_floor(self):
        return jnp.zeros(1)


def closing_time(rent=0.08):
    """The last output is √(2 rent), and its shadow price has grown at the discount rate."""
    return brentq(
        lambda t: t + (1 - np.sqrt(2 * rent)) * np.expm1(-0.1 * t) / 0.1 - 10, 1, 100, xtol=1e-13
    )


def test_a_mine_matches_its_closed_form():
    path, end = jf.solve_path(Mine()), closing_time()
    assert path.stop_time == close_to(end, rel=1e-8)
    assert_allclose(path.shadow_price[:, 0], 0.6 * np.exp(0.1 * (path.time - end)), rtol=1e-7)
    assert_allclose(path.control + path.shadow_price, 1)
    assert path.exhausted.all()


@pytest.mark.slow
def test_the_stopping_time_and_the_value_are_differentiable():
    def both(numbers):
        path = jf.solve_path(Mine(*numbers))
        return jnp.array([path.stop_time, path.value])

    slopes = jax.jacrev(both)(jnp.array([10.0, 0.08]))
    assert slopes[0, 1] == close_to(
        (closing_time(0.080001) - closing_time(0.079999)) / 2e-6, rel=1e-5
    )
    assert slopes[1, 0] == close_to(0.6 * np.exp(-0.1 * closing_time()), rel=1e-5)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (Mine(sale=100.0), "best to stop at once"),
        (Mine(ore=1e6), "going on is always better"),
        (Mine(rent=np.nan), "did not converge"),
    ],
)
def test_no_solution_is_an_error_and_never_a_number(problem, message):
    with pytest.raises(jf.ConvergenceError, match=message):
        jf.solve_path(problem)
    quiet = jf.solve_path(problem, throw=False)
    assert not quiet.converged
    assert np.isnan(quiet.stop_time)


@pytest.mark.slow
def test_a_path_follows_a_changed_number_from_outside():
    fee = 0.0

    class Taxed(Mine):
        def reward(self, x, u):
            return super().reward(x, u) - fee

    assert jf.solve_path(Taxed()).stop_time == close_to(closing_time(), rel=1e-8)
    fee = 0.045
    with pytest.warns(RuntimeWarning, match="Taxed uses a number from outside"):
        assert jf.solve_path(Taxed()).stop_time == close_to(closing_time(0.125), rel=1e-8)
