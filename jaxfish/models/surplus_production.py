"""One stock with surplus production, a price and a cost."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfish.control.grids.grid import Grid
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.core.ranges import DISCOUNT, POSITIVE, RATE, VOLATILITY
from jaxfish.models.economics import (
    CATCH_UNIT,
    NOISE_UNIT,
    STOCK_UNIT,
    as_matrix,
    per_stock,
    proportional_noise,
)

_TRACE = 1e-9  # of the capacity; it gives an extinct stock a logarithm
_SMALL_POWER = 1e-3  # below this, three terms of the series of expm1(p) / p give ten digits
_CAPACITY_PER_STOCK = 1.5  # a fished stock has seldom been seen at its capacity


class PellaTomlinson(ControlProblem):
    r"""One stock with surplus production, a price and a cost. The defaults are placeholders.

    The state is the biomass $B$, in thousand tonnes, and the control is the catch $u$, in thousand
    tonnes a year.

    $$
    dB = \left( \frac{r B}{m} \left( 1 - (B / K)^m \right) - u \right) dt + \sigma B \, dW
    $$

    The profit, in million money units a year, is

    $$
    \left( p - d u - \frac{c}{B} \right) u
    $$

    Attributes:
        discount: the discount rate.
        growth: $r$.
        capacity: $K$, the biomass of the unfished stock.
        shape: $m$, which is SPiCT's n less 1. At 0, the growth is the limit that `Fox` has.
        price: $p$, the price at a catch of zero.
        demand_slope: $d$. Without it, the best policy is bang-bang.
        cost: $c$.
        max_fishing_rate: the catch lies between 0 and this times $B$.
        noise: $\sigma$, as a number or a `(1, motions)` matrix; None for no noise.
    """

    discount: Scalar = parameter(0.05, "1/year", within=DISCOUNT)
    growth: Scalar = parameter(0.5, "1/year", fit="positive", within=RATE)
    capacity: Scalar = parameter(1000.0, STOCK_UNIT, fit="positive", within=POSITIVE)
    shape: Scalar = parameter(1.0, "1")
    price: Scalar = parameter(10.0, "money/kg")
    demand_slope: Scalar = parameter(0.0, f"money/kg per {CATCH_UNIT}")
    cost: Scalar = parameter(0.0, "million money units/year at a fishing rate of 1")
    max_fishing_rate: Scalar = parameter(5.0, "1/year")
    noise: ArrayLike | None = parameter(None, NOISE_UNIT, converter=as_matrix, within=VOLATILITY)

    state_variables: ClassVar = (Variable("biomass", STOCK_UNIT),)
    control_variables: ClassVar = (Variable("catch", CATCH_UNIT),)
    value_unit: ClassVar = "million money units"

    def drift(self, x: State, u: Control) -> State:
        log_depletion = jnp.log(jnp.where(x > 0, x, _TRACE * self.capacity) / self.capacity)
        power = self.shape * log_depletion
        small = abs(power) < _SMALL_POWER  # the series carries the formula through a shape of 0
        safe = jnp.where(small, 1, power)
        relative_to_fox = jnp.where(small, 1 + power / 2 + power**2 / 6, jnp.expm1(safe) / safe)
        return -self.growth * x * log_depletion * relative_to_fox - u

    def reward(self, x: State, u: Control) -> Array:
        return (self.price - self.demand_slope * u[0] - per_stock(self.cost, x[0])) * u[0]

    def control_bounds(self, x: State) -> tuple[Control, Control]:
        return jnp.zeros_like(x), self.max_fishing_rate * x

    def diffusion(self, x: State) -> Array | None:
        return proportional_noise(self.noise, x)

    def default_grid(self) -> Grid:
        """801 nodes from 0 to twice the capacity; with noise, 1,601 to four times it."""
        reach = 2 if self.noise is None else 4
        return Grid.uniform([0.0], [reach * self.capacity], [400 * reach + 1])

    def first_guess(self, stocks: Array, catches: Array) -> dict[str, Scalar]:
        """A capacity somewhat above the largest stock, from which a fit can start.

        Args:
            stocks: `(years, 1)`, in thousand tonnes.
            catches: `(years, 1)`, which are not used.

        Returns:
            The starting value of "capacity", by name.
        """
        return {"capacity": _CAPACITY_PER_STOCK * jnp.nanmax(stocks)}

    def state_floor(self) -> State:
        return jnp.zeros(1)


class Schaefer(PellaTomlinson):
    r"""Logistic growth, with the profit and the parameters of `PellaTomlinson`.

    $$
    dB = \left( r B \left( 1 - \frac{B}{K} \right) - u \right) dt + \sigma B \, dW
    $$

    Attributes:
        shape: 1, which a fit holds fixed by default.
    """

    shape: Scalar = parameter(1.0, "1", fit="fixed")


class Fox(PellaTomlinson):
    r"""Gompertz growth, with the profit and the parameters of `PellaTomlinson`.

    $$
    dB = \left( r B \log \frac{K}{B} - u \right) dt + \sigma B \, dW
    $$

    Attributes:
        shape: 0, which a fit holds fixed by default.
    """

    shape: Scalar = parameter(0.0, "1", fit="fixed")
