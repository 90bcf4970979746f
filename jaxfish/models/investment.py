"""Example 1 of Essay II in Aanestad (2009), after Haunschmied et al. (2003)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.core.xla.power import root


class Investment(ControlProblem):
    """Capital k and investment i, whose change u is costly. All are dimensionless.

        dk/dt = i - depreciation k,    di/dt = u
        reward = productivity √k - k / (1 + dip k⁴) - linear_cost i
                 - quadratic_cost i² / 2 - adjustment_cost u² / 2

    The dip in revenue gives two stable steady states, with a Skiba curve between them.
    """

    discount: Scalar = parameter(0.04, "1/year")
    productivity: Scalar = parameter(2.0, "1")
    dip: Scalar = parameter(0.0117, "1")
    linear_cost: Scalar = parameter(0.75, "1")
    quadratic_cost: Scalar = parameter(2.5, "1")
    adjustment_cost: Scalar = parameter(12.0, "1")
    depreciation: Scalar = parameter(0.25, "1/year")

    state_variables: ClassVar = (Variable("capital"), Variable("investment"))
    control_variables: ClassVar = (Variable("investment_change"),)

    def drift(self, x: State, u: Control) -> State:
        return jnp.stack([x[1] - self.depreciation * x[0], u[0]])

    def reward(self, x: State, u: Control) -> Array:
        capital, investment = x
        revenue = self.productivity * root(capital) - capital / (1 + self.dip * capital**4)
        cost = (self.linear_cost + self.quadratic_cost * investment / 2) * investment
        return revenue - cost - self.adjustment_cost * u[0] ** 2 / 2

    def control_bounds(self, x: State) -> tuple[Control, Control]:
        return jnp.array([-jnp.inf]), jnp.array([jnp.inf])

    def best_control(self, x: State, costate: State) -> Control:
        return costate[1:] / self.adjustment_cost

    def default_grid(self) -> Grid:
        return Grid.uniform([0.0, 0.0], [6.0, 1.5], [601, 601])
