"""One stock that is caught once a year, and whose survivors then breed: Reed (1979)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.control.problems.problem import DiscreteProblem
from jaxfish.core.model import Control, Scalar, State, Variable, parameter


class Reed(DiscreteProblem):
    """A catch h leaves the escapement S = x - h, which grows by Beverton and Holt's law:

        x' = Z growth S / (1 + crowding S)

    Z is lognormal with a mean of 1 and a log SD of `noise`. The reward is price × h. The best
    policy catches all that is above a fixed escapement.
    """

    discount_factor: Scalar = parameter(0.95, "1")
    growth: Scalar = parameter(6.0, "1", fit="positive")
    crowding: Scalar = parameter(0.05, "1/stock", fit="positive")
    price: Scalar = parameter(1.0, "money/stock")
    noise: Scalar | None = parameter(None, "1")

    state_variables: ClassVar = (Variable("stock"),)
    control_variables: ClassVar = (Variable("catch"),)

    @property
    def shocks(self) -> int:  # type: ignore[override]
        return 0 if self.noise is None else 1

    def transition(self, x: State, u: Control, shock: Array) -> State:
        escapement = x - u
        grown = self.growth * escapement / (1 + self.crowding * escapement)
        if self.noise is None:
            return grown
        return grown * jnp.exp(self.noise * shock - self.noise**2 / 2)

    def reward(self, x: State, u: Control) -> Array:
        return self.price * u[0]

    def control_bounds(self, x: State) -> tuple[Control, Control]:
        return jnp.zeros_like(x), x

    def default_grid(self) -> Grid:
        reach = 1 if self.noise is None else 3  # in units of the most that recruitment can be
        return Grid.uniform([0.0], [reach * self.growth / self.crowding], [240 * reach + 1])

    def state_floor(self) -> State:
        return jnp.zeros(1)
