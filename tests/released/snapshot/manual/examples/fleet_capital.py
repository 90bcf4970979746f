"""Five states: the three species, and the capital of the capelin fleet and of the cod fleet.

A fleet's capital is measured by the most that it can catch in a year. It wears out, cannot be sold,
and costs more the faster it is built. The thesis has no capital, so these numbers are assumed.

    jaxfish solve examples/fleet_capital.py:FleetCapital --order 2
"""

import jax.numpy as jnp

import jaxfish as jf
from jaxfish.models import CapelinCodHerring

CAPACITY = "thousand tonnes/year"


class FleetCapital(CapelinCodHerring):
    depreciation: float = jf.parameter(0.1, "1/year")
    capelin_fleet_price: float = jf.parameter(0.2, f"million NOK per {CAPACITY}")
    cod_fleet_price: float = jf.parameter(3.0, f"million NOK per {CAPACITY}")
    haste: float = jf.parameter(200.0, f"{CAPACITY}^2")  # building this fast doubles the last price

    state_variables = (
        *CapelinCodHerring.state_variables,
        jf.Variable("capelin_fleet", CAPACITY),
        jf.Variable("cod_fleet", CAPACITY),
    )
    control_variables = (
        *CapelinCodHerring.control_variables,
        jf.Variable("capelin_building", f"{CAPACITY}^2"),
        jf.Variable("cod_building", f"{CAPACITY}^2"),
    )

    def drift(self, x, u):
        return jnp.append(super().drift(x[:3], u[:2]), u[2:] - self.depreciation * x[3:])

    def reward(self, x, u):
        prices = jnp.array([self.capelin_fleet_price, self.cod_fleet_price])
        building = prices * u[2:] * (1 + u[2:] / (2 * self.haste))
        return super().reward(x[:3], u[:2]) - building[0] - building[1]

    def control_bounds(self, x):
        most_caught = jnp.where(x[:2] > 0, x[3:], 0)
        return jnp.zeros(4), jnp.append(most_caught, jnp.full(2, 2000.0))

    def default_grid(self):
        upper = [10000.0, 6000.0, 8000.0, 800.0, 800.0]
        return jf.Grid.uniform([0.0] * 5, upper, [33, 33, 21, 15, 15])
