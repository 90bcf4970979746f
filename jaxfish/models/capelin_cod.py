"""Capelin and cod in the Barents Sea: Essay III of Aanestad (2009), and Poudel et al. (2014)."""

from typing import ClassVar

import jax.numpy as jnp

from jaxfish.control.grids.grid import Grid
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.models.economics import STOCK_UNIT, BarentsSea


class CapelinCod(BarentsSea):
    """Capelin x and cod y, in thousand tonnes, with the profit and noise of `BarentsSea`:

        dx/dt = capelin_growth x² - capelin_crowding x³ - predation x y - u₁
        dy/dt = cod_growth y² - cod_crowding y⁴ + cod_feeding x y - u₂

    Both papers print `cod_growth=0.00022`, but their results follow from 0.000296.
    """

    capelin_growth: Scalar = parameter(0.00018, "1/(thousand tonnes year)")
    capelin_crowding: Scalar = parameter(1.19e-8, "1/(thousand tonnes^2 year)")
    predation: Scalar = parameter(0.00021, "1/(thousand tonnes year)")
    cod_growth: Scalar = parameter(0.000296, "1/(thousand tonnes year)")
    cod_crowding: Scalar = parameter(3.49e-11, "1/(thousand tonnes^3 year)")
    cod_feeding: Scalar = parameter(1.82e-5, "1/(thousand tonnes year)")

    state_variables: ClassVar = (Variable("capelin", STOCK_UNIT), Variable("cod", STOCK_UNIT))

    def drift(self, x: State, u: Control) -> State:
        capelin, cod = x
        capelin_rate = (self.capelin_growth - self.capelin_crowding * capelin) * capelin
        cod_rate = (self.cod_growth - self.cod_crowding * cod**2) * cod
        rates = [capelin_rate - self.predation * cod, cod_rate + self.cod_feeding * capelin]
        return x * jnp.stack(rates) - u

    def default_grid(self) -> Grid:
        if self.noise is None:
            return Grid.uniform([0.0, 0.0], [12000.0, 6000.0], [401, 401])
        return Grid.uniform([0.0, 0.0], [20000.0, 8000.0], [201, 201])
