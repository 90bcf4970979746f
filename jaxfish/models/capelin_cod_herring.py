"""Capelin, cod and young herring in the Barents Sea: Essay IV of Aanestad (2009)."""

from typing import ClassVar

import jax.numpy as jnp

from jaxfish.control.grids.grid import Grid
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.core.xla.power import root
from jaxfish.models.economics import CATCH_UNIT, STOCK_UNIT, BarentsSea

_PER_STOCK = "1/(thousand tonnes year)"


class CapelinCodHerring(BarentsSea):
    """Capelin x, cod y and herring z, in thousand tonnes, with the profit of `BarentsSea`:

        dx/dt = x (capelin_growth - capelin_crowding x - predation (y + z)) - u₁
        dy/dt = y (cod_growth - cod_crowding y + cod_feeding (1 + x) √z) - u₂
        dz/dt = z (herring_growth / (herring_saturation + x + y) - herring_crowding z
                   + herring_feeding x / (1 + z)) + herring_inflow

    The form is eq. 5.3's, and the coefficients are the sizes of Table 5.2's C1 to C9, in order.
    """

    capelin_growth: Scalar = parameter(1.851524, "1/year")
    capelin_crowding: Scalar = parameter(0.000233, _PER_STOCK)
    predation: Scalar = parameter(0.000211, _PER_STOCK)
    cod_growth: Scalar = parameter(0.548985, "1/year")
    cod_crowding: Scalar = parameter(0.000172, _PER_STOCK)
    cod_feeding: Scalar = parameter(1.26e-6, "1/(thousand tonnes^1.5 year)")
    herring_growth: Scalar = parameter(1380.662, CATCH_UNIT)
    herring_crowding: Scalar = parameter(0.000131, _PER_STOCK)
    herring_feeding: Scalar = parameter(0.002591, "1/year")
    herring_saturation: Scalar = parameter(100.0, STOCK_UNIT, fit="fixed")
    herring_inflow: Scalar = parameter(50.0, CATCH_UNIT, fit="fixed")

    state_variables: ClassVar = tuple(
        Variable(name, STOCK_UNIT) for name in ("capelin", "cod", "herring")
    )

    def drift(self, x: State, u: Control) -> State:
        capelin, cod, herring = x
        eaten = self.predation * (cod + herring)
        food = self.cod_feeding * (1 + capelin) * root(herring)
        herring_rate = (
            self.herring_growth / (self.herring_saturation + capelin + cod)
            - self.herring_crowding * herring
            + self.herring_feeding * capelin / (1 + herring)
        )
        return jnp.stack(
            [
                capelin * (self.capelin_growth - self.capelin_crowding * capelin - eaten) - u[0],
                cod * (self.cod_growth - self.cod_crowding * cod + food) - u[1],
                herring * herring_rate + self.herring_inflow,
            ]
        )

    def default_grid(self) -> Grid:
        nodes = 101 if self.noise is None else 41
        return Grid.uniform([0.0] * 3, [10000.0, 6000.0, 8000.0], [nodes] * 3)
