"""One stock that is caught once a year, and whose survivors then breed: Reed (1979)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.control.problems.problem import DiscreteProblem
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.core.ranges import VOLATILITY


class Reed(DiscreteProblem):
    r"""One stock that is caught once a year, and whose survivors then breed (Reed 1979).

    The state is the stock $x$, in any unit, and the control is the catch $h$, from 0 to $x$. The
    escapement $S = x - h$ grows by Beverton and Holt's law, with a standard normal $\varepsilon$:

    $$
    x_{t+1} = \frac{r S}{1 + k S} \exp \left( \sigma \varepsilon - \frac{\sigma^2}{2} \right)
    $$

    The reward is $p h$. The best policy catches all that is above a fixed escapement.

    Attributes:
        discount_factor: the weight of next year's reward against this year's.
        growth: $r$, the factor by which a small escapement grows.
        crowding: $k$.
        price: $p$.
        noise: $\sigma$, the log SD of a factor whose mean is 1; None for no noise.
    """

    discount_factor: Scalar = parameter(0.95, "1")
    growth: Scalar = parameter(6.0, "1", fit="positive")
    crowding: Scalar = parameter(0.05, "1/stock", fit="positive")
    price: Scalar = parameter(1.0, "money/stock")
    noise: Scalar | None = parameter(None, "1", within=VOLATILITY)

    state_variables: ClassVar = (Variable("stock"),)
    control_variables: ClassVar = (Variable("catch"),)

    @property
    def shocks(self) -> int:  # type: ignore[override]
        """The standard normals that each year brings: 1 with noise, and else 0."""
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
        """241 nodes from 0 to `growth / crowding`; with noise, 721 to three times that."""
        reach = 1 if self.noise is None else 3  # in units of the most that recruitment can be
        return Grid.uniform([0.0], [reach * self.growth / self.crowding], [240 * reach + 1])

    def state_floor(self) -> State:
        return jnp.zeros(1)
