"""Norway's profit from the capelin and cod fisheries, which both Barents Sea models share."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.model import Control, Scalar, State, Variable, as_array, parameter
from jaxfish.core.ranges import DISCOUNT, SHARE, VOLATILITY
from jaxfish.core.xla.power import power

STOCK_UNIT = "thousand tonnes"
CATCH_UNIT = "thousand tonnes/year"
NOISE_UNIT = "1/sqrt(year)"
RATE_PER_STOCK = "1/(thousand tonnes year)"


def per_stock(cost: Scalar, stock: Array) -> Array:
    """cost / stock, finite for an extinct stock, of which nothing can be caught."""
    return cost / jnp.where(stock > 0, stock, 1)


def catch_bounds(stocks: Array, most: Scalar) -> tuple[Control, Control]:
    return jnp.zeros_like(stocks), jnp.where(stocks > 0, most, jnp.zeros_like(stocks))


def as_matrix(noise: ArrayLike | None) -> ArrayLike | None:
    """A nested list as one array, so that it is one parameter."""
    if not isinstance(noise, list | tuple):
        return noise
    return jax.device_put(as_array(noise, jnp.result_type(float)))


def proportional_noise(noise: ArrayLike | None, stocks: Array) -> Array | None:
    """The diffusion matrix for volatilities `noise`. One number means independent noises."""
    if noise is None:
        return None
    noise = jnp.asarray(noise)
    if noise.ndim == 0:
        return jnp.diag(noise * stocks)
    if noise.ndim != 2 or len(noise) != len(stocks):
        raise ValueError(
            f"noise must be a number, or a matrix with a row for each of the {len(stocks)} "
            f"stocks; got shape {noise.shape}."
        )
    return stocks[:, None] * noise


class BarentsSea(ControlProblem):
    """Capelin and cod are the first two states, and their total catches the controls.

    `CapelinCod` gives the equations of the profit and the noise.
    """

    discount: Scalar = parameter(0.05, "1/year", within=DISCOUNT)
    noise: ArrayLike | None = parameter(None, NOISE_UNIT, converter=as_matrix, within=VOLATILITY)
    capelin_price: Scalar = parameter(1.0, "NOK/kg")
    capelin_cost: Scalar = parameter(0.07, "million NOK/year at a unit catch")
    capelin_cost_exponent: Scalar = parameter(1.4, "1")
    capelin_share: Scalar = parameter(0.6, "1", within=SHARE)
    cod_price: Scalar = parameter(12.65, "NOK/kg")
    cod_demand_slope: Scalar = parameter(0.00839, f"NOK/kg per {CATCH_UNIT}")
    cod_cost: Scalar = parameter(5848.1, "million NOK/year at a unit catch and stock")
    cod_cost_exponent: Scalar = parameter(1.1, "1")
    cod_share: Scalar = parameter(0.5, "1", within=SHARE)
    max_catch: Scalar = parameter(3000.0, CATCH_UNIT)

    control_variables: ClassVar = (
        Variable("capelin_catch", CATCH_UNIT),
        Variable("cod_catch", CATCH_UNIT),
    )
    value_unit: ClassVar = "million NOK"

    def reward(self, x: State, u: Control) -> Array:
        capelin, cod = self.capelin_share * u[0], self.cod_share * u[1]
        revenue = (
            self.capelin_price * capelin + (self.cod_price - self.cod_demand_slope * u[1]) * cod
        )
        cost = self.capelin_cost * power(capelin, self.capelin_cost_exponent)
        return revenue - cost - per_stock(self.cod_cost, x[1]) * power(cod, self.cod_cost_exponent)

    def control_bounds(self, x: State) -> tuple[Control, Control]:
        return catch_bounds(x[:2], self.max_catch)

    def diffusion(self, x: State) -> Array | None:
        return proportional_noise(self.noise, x)

    def state_floor(self) -> State:
        return jnp.zeros(len(self.state_variables))
