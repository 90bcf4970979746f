"""Example 1 of Essay II in Aanestad (2009), after Haunschmied et al. (2003)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.core.ranges import DISCOUNT, SHARE
from jaxfish.core.xla.power import root


class Investment(ControlProblem):
    r"""A firm whose changes of investment are costly (Aanestad 2009, Essay II, Example 1).

    The states are capital $k$ and investment $i$, and the control $u$ is the change in investment,
    without bounds. All are dimensionless, and there is no noise.

    $$
    \frac{dk}{dt} = i - \text{depreciation} \cdot k
    $$

    $$
    \frac{di}{dt} = u
    $$

    The reward is

    $$
    a \sqrt{k} - \frac{k}{1 + b k^4} - c_1 i - \frac{c_2}{2} i^2 - \frac{c_3}{2} u^2
    $$

    The dip in revenue gives two stable steady states, with a Skiba curve between them.

    Attributes:
        discount: the discount rate.
        productivity: $a$.
        dip: $b$. A larger one ends the dip in revenue at a smaller capital.
        linear_cost: $c_1$.
        quadratic_cost: $c_2$.
        adjustment_cost: $c_3$.
        depreciation: the rate at which capital wears out.
    """

    discount: Scalar = parameter(0.04, "1/year", within=DISCOUNT)
    productivity: Scalar = parameter(2.0, "1")
    dip: Scalar = parameter(0.0117, "1")
    linear_cost: Scalar = parameter(0.75, "1")
    quadratic_cost: Scalar = parameter(2.5, "1")
    adjustment_cost: Scalar = parameter(12.0, "1")
    depreciation: Scalar = parameter(0.25, "1/year", within=SHARE)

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
        """601² nodes, from 0 up to a capital of 6 and an investment of 1.5."""
        return Grid.uniform([0.0, 0.0], [6.0, 1.5], [601, 601])
