"""One stock with surplus production, a price and a cost."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.models.economics import (
    CATCH_UNIT,
    STOCK_UNIT,
    as_matrix,
    per_stock,
    proportional_noise,
)


class PellaTomlinson(ControlProblem):
    """Biomass B in thousand tonnes, and catch u:

        dB/dt = growth B (1 - (B / capacity)^shape) / shape - u
        reward = (price - demand_slope u - cost / B) u

    The catch is at most `max_fishing_rate` B. The economic defaults are placeholders.
    """

    discount: Scalar = parameter(0.05, "1/year")
    growth: Scalar = parameter(0.5, "1/year", fit="positive")
    capacity: Scalar = parameter(1000.0, STOCK_UNIT, fit="positive")
    shape: Scalar = parameter(1.0, "1")
    price: Scalar = parameter(10.0, "money/kg")
    demand_slope: Scalar = parameter(0.0, f"money/kg per {CATCH_UNIT}")
    cost: Scalar = parameter(0.0, "million money units/year at a fishing rate of 1")
    max_fishing_rate: Scalar = parameter(5.0, "1/year")
    noise: Any = parameter(None, "1/sqrt(year)", converter=as_matrix)

    state_variables: ClassVar = (Variable("biomass", STOCK_UNIT),)
    control_variables: ClassVar = (Variable("catch", CATCH_UNIT),)
    value_unit: ClassVar = "million money units"

    def drift(self, x: State, u: Control) -> State:
        depletion = jnp.log(jnp.where(x > 0, x, 1e-9 * self.capacity) / self.capacity)
        power = self.shape * depletion
        small = abs(power) < 1e-3  # the series carries the formula through Fox's shape of zero
        safe = jnp.where(small, 1, power)
        bend = jnp.where(small, 1 + power / 2 + power**2 / 6, jnp.expm1(safe) / safe)
        return -self.growth * x * depletion * bend - u

    def reward(self, x: State, u: Control) -> Array:
        return (self.price - self.demand_slope * u[0] - per_stock(self.cost, x[0])) * u[0]

    def control_bounds(self, x: State) -> tuple[Control, Control]:
        return jnp.zeros_like(x), self.max_fishing_rate * x

    def diffusion(self, x: State) -> Array | None:
        return proportional_noise(self.noise, x)

    def default_grid(self) -> Grid:
        reach = 2 if self.noise is None else 4
        return Grid.uniform([0.0], [reach * self.capacity], [400 * reach + 1])

    def first_guess(self, stocks: Array, catches: Array) -> dict[str, Any]:
        return {"capacity": 1.5 * jnp.nanmax(stocks)}

    def state_floor(self) -> State:
        return jnp.zeros(1)


class Schaefer(PellaTomlinson):
    """Logistic growth: `PellaTomlinson` with a shape of 1."""

    shape: Scalar = parameter(1.0, "1", fit="fixed")


class Fox(PellaTomlinson):
    """Gompertz growth, -growth B log(B / capacity): `PellaTomlinson` with a shape of 0."""

    shape: Scalar = parameter(0.0, "1", fit="fixed")
