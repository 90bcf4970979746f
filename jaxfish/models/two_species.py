"""Examples 2 and 3 of Essay II in Aanestad (2009): a prey and its predator, both fished."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.core.xla.power import power
from jaxfish.models.economics import catch_bounds, per_stock


class TwoSpecies(ControlProblem):
    """Example 2: prey x and predator y, dimensionless, with catches u₁ and u₂.

    dx/dt = prey_growth x (1 - x / prey_capacity - predation y) - u₁
    dy/dt = predator_growth y (1 - y / predator_capacity + feeding x) - u₂
    reward = Σ price u - cost u^exponent / stock - demand_slope u₂²
    """

    discount: Scalar = parameter(0.05, "1/year")
    prey_growth: Scalar = parameter(1.0, "1/year")
    prey_capacity: Scalar = parameter(1.0, "1")
    predation: Scalar = parameter(0.001, "1")
    predator_growth: Scalar = parameter(1.0, "1/year")
    predator_capacity: Scalar = parameter(1.0, "1")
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
        return Grid.uniform([0.0, 0.0], [1.2, 1.2], [241, 241])


class TwoSpeciesDemand(TwoSpecies):
    """Example 3: the predator's price falls with its catch, and its cost is nearly linear."""

    predator_cost_exponent: Scalar = parameter(1.1, "1")
    demand_slope: Scalar = parameter(1.0, "1")
