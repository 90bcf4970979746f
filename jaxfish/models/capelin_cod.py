"""Capelin and cod in the Barents Sea: Essay III of Aanestad (2009), and Poudel et al. (2014)."""

from typing import ClassVar

import jax.numpy as jnp

from jaxfish.control.grids.grid import Grid
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.models.economics import RATE_PER_STOCK, STOCK_UNIT, BarentsSea


class CapelinCod(BarentsSea):
    r"""Capelin and cod in the Barents Sea (Aanestad 2009, Essay III; Poudel et al. 2014).

    The states are capelin $x$ and cod $y$, in thousand tonnes. The controls are their total catches
    $u_1$ and $u_2$, in thousand tonnes a year.

    $$
    \frac{dx}{dt} = r_1 x^2 - k_1 x^3 - b x y - u_1
    $$

    $$
    \frac{dy}{dt} = r_2 y^2 - k_2 y^4 + f x y - u_2
    $$

    The reward is Norway's profit, in million NOK a year (Aanestad 2009, eq. 5.8-5.10):

    $$
    p_1 \alpha_1 u_1 - c_1 (\alpha_1 u_1)^{e_1} + (p_2 - d u_2) \alpha_2 u_2 -
    \frac{c_2 (\alpha_2 u_2)^{e_2}}{y}
    $$

    With noise, independent Brownian motions $W_j$ add to the change in each stock $x_i$ (Poudel et
    al. 2014, eq. 8):

    $$
    x_i \sum_j \sigma_{ij} \, dW_j
    $$

    Attributes:
        capelin_growth: $r_1$.
        capelin_crowding: $k_1$.
        predation: $b$, the loss of capelin to cod.
        cod_growth: $r_2$. Both papers print 0.00022, but their results follow from the default.
        cod_crowding: $k_2$.
        cod_feeding: $f$, the gain of cod from capelin.
        discount: the discount rate.
        noise: $\sigma$, `(stocks, motions)`. One number gives each stock an independent noise of
            that size, and None gives no noise.
        capelin_price: $p_1$.
        capelin_cost: $c_1$.
        capelin_cost_exponent: $e_1$.
        capelin_share: $\alpha_1$, Norway's share of the capelin catch.
        cod_price: $p_2$, the price at a catch of zero.
        cod_demand_slope: $d$, the fall in that price with the total catch.
        cod_cost: $c_2$.
        cod_cost_exponent: $e_2$.
        cod_share: $\alpha_2$, Norway's share of the cod catch.
        max_catch: the upper bound of each catch. The lower is 0.
    """

    capelin_growth: Scalar = parameter(0.00018, RATE_PER_STOCK)
    capelin_crowding: Scalar = parameter(1.19e-8, "1/(thousand tonnes^2 year)")
    predation: Scalar = parameter(0.00021, RATE_PER_STOCK)
    cod_growth: Scalar = parameter(0.000296, RATE_PER_STOCK)
    cod_crowding: Scalar = parameter(3.49e-11, "1/(thousand tonnes^3 year)")
    cod_feeding: Scalar = parameter(1.82e-5, RATE_PER_STOCK)

    state_variables: ClassVar = (Variable("capelin", STOCK_UNIT), Variable("cod", STOCK_UNIT))

    def drift(self, x: State, u: Control) -> State:
        capelin, cod = x
        capelin_rate = (self.capelin_growth - self.capelin_crowding * capelin) * capelin
        cod_rate = (self.cod_growth - self.cod_crowding * cod**2) * cod
        rates = [capelin_rate - self.predation * cod, cod_rate + self.cod_feeding * capelin]
        return x * jnp.stack(rates) - u

    def default_grid(self) -> Grid:
        """401² nodes up to 12,000 capelin and 6,000 cod; with noise, 201² to 20,000 and 8,000."""
        if self.noise is None:
            return Grid.uniform([0.0, 0.0], [12000.0, 6000.0], [401, 401])
        return Grid.uniform([0.0, 0.0], [20000.0, 8000.0], [201, 201])
