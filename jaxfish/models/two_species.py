"""Examples 2 and 3 of Essay II in Aanestad (2009): a prey and its predator, both fished."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.core.ranges import DISCOUNT, POSITIVE, RATE
from jaxfish.core.xla.power import power
from jaxfish.models.economics import catch_bounds, per_stock


class TwoSpecies(ControlProblem):
    r"""A prey and its predator, both fished (Aanestad 2009, Essay II, Example 2).

    The states are the prey $x$ and the predator $y$, and the controls are their catches $u_1$ and
    $u_2$. All are dimensionless, and there is no noise.

    $$
    \frac{dx}{dt} = r_1 x \left( 1 - \frac{x}{K_1} - b y \right) - u_1
    $$

    $$
    \frac{dy}{dt} = r_2 y \left( 1 - \frac{y}{K_2} + f x \right) - u_2
    $$

    The profit is

    $$
    p_1 u_1 - \frac{c_1 u_1^{e_1}}{x} + (p_2 - d u_2) u_2 - \frac{c_2 u_2^{e_2}}{y}
    $$

    Attributes:
        discount: the discount rate.
        prey_growth: $r_1$.
        prey_capacity: $K_1$.
        predation: $b$.
        predator_growth: $r_2$.
        predator_capacity: $K_2$.
        feeding: $f$.
        prey_price: $p_1$.
        prey_cost: $c_1$.
        prey_cost_exponent: $e_1$.
        predator_price: $p_2$.
        predator_cost: $c_2$.
        predator_cost_exponent: $e_2$.
        demand_slope: $d$, the fall in the predator's price with its catch.
        max_catch: the upper bound of each catch. The lower is 0.
    """

    discount: Scalar = parameter(0.05, "1/year", within=DISCOUNT)
    prey_growth: Scalar = parameter(1.0, "1/year", within=RATE)
    prey_capacity: Scalar = parameter(1.0, "1", within=POSITIVE)
    predation: Scalar = parameter(0.001, "1")
    predator_growth: Scalar = parameter(1.0, "1/year", within=RATE)
    predator_capacity: Scalar = parameter(1.0, "1", within=POSITIVE)
    feeding: Scalar = parameter(0.0001, "1")
    prey_price: Scalar = parameter(1.0, "1")
    prey_cost: Scalar = parameter(0.1, "1")
    prey_cost_exponent: Scalar = parameter(2.0, "1")
    predator_price: Scalar = parameter(25.0, "1")
    predator_cost: Scalar = parameter(0.1, "1")
    predator_cost_exponent: Scalar = parameter(2.1, "1")
    demand_slope: Scalar = parameter(0.0, "1")
    max_catch: Scalar = parameter(50.0, "1/year")

    state_variables: ClassVar = (Variable("prey"), Variable("predator"))
    control_variables: ClassVar = (Variable("prey_catch"), Variable("predator_catch"))

    def drift(self, x: State, u: Control) -> State:
        prey, predator = x
        rates = [
            self.prey_growth * (1 - prey / self.prey_capacity - self.predation * predator),
            self.predator_growth * (1 - predator / self.predator_capacity + self.feeding * prey),
        ]
        return x * jnp.stack(rates) - u

    def reward(self, x: State, u: Control) -> Array:
        revenue = self.prey_price * u[0] + (self.predator_price - self.demand_slope * u[1]) * u[1]
        prey = per_stock(self.prey_cost, x[0]) * power(u[0], self.prey_cost_exponent)
        predator = per_stock(self.predator_cost, x[1]) * power(u[1], self.predator_cost_exponent)
        return revenue - prey - predator

    def control_bounds(self, x: State) -> tuple[Control, Control]:
        return catch_bounds(x, self.max_catch)

    def default_grid(self) -> Grid:
        """241² nodes, from 0 to 1.2 for each stock."""
        return Grid.uniform([0.0, 0.0], [1.2, 1.2], [241, 241])


class TwoSpeciesDemand(TwoSpecies):
    """`TwoSpecies` with a demand curve for the predator (Aanestad 2009, Essay II, Example 3).

    The equations are the same, and only two defaults differ.

    Attributes:
        predator_cost_exponent: $e_2$, which makes the predator's cost nearly linear.
        demand_slope: $d$, the fall in the predator's price with its catch.
    """

    predator_cost_exponent: Scalar = parameter(1.1, "1")
    demand_slope: Scalar = parameter(1.0, "1")
