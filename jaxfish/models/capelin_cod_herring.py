"""Capelin, cod and young herring in the Barents Sea: Essay IV of Aanestad (2009)."""

from typing import ClassVar

import jax.numpy as jnp

from jaxfish.control.grids.grid import Grid
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.core.xla.power import root
from jaxfish.models.economics import CATCH_UNIT, RATE_PER_STOCK, STOCK_UNIT, BarentsSea


class CapelinCodHerring(BarentsSea):
    r"""Capelin, cod and young herring in the Barents Sea (Aanestad 2009, Essay IV).

    The states are capelin $x$, cod $y$ and herring $z$, in thousand tonnes. The controls are the
    total catches $u_1$ of capelin and $u_2$ of cod, in thousand tonnes a year. The growth has the
    form of eq. 5.3, and its first nine parameters are the sizes of Table 5.2's C1 to C9, in order.

    $$
    \frac{dx}{dt} = x \left( r_1 - k_1 x - b (y + z) \right) - u_1
    $$

    $$
    \frac{dy}{dt} = y \left( r_2 - k_2 y + f_2 (1 + x) \sqrt{z} \right) - u_2
    $$

    $$
    \frac{dz}{dt} = z \left( \frac{r_3}{s + x + y} - k_3 z + \frac{f_3 x}{1 + z} \right) + m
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
        predation: $b$, the loss of capelin to cod and herring.
        cod_growth: $r_2$.
        cod_crowding: $k_2$.
        cod_feeding: $f_2$, the gain of cod from capelin and herring.
        herring_growth: $r_3$.
        herring_crowding: $k_3$.
        herring_feeding: $f_3$, the gain of herring from capelin.
        herring_saturation: $s$. A fit holds it fixed by default.
        herring_inflow: $m$, the young herring that arrive. A fit holds it fixed by default.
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

    capelin_growth: Scalar = parameter(1.851524, "1/year")
    capelin_crowding: Scalar = parameter(0.000233, RATE_PER_STOCK)
    predation: Scalar = parameter(0.000211, RATE_PER_STOCK)
    cod_growth: Scalar = parameter(0.548985, "1/year")
    cod_crowding: Scalar = parameter(0.000172, RATE_PER_STOCK)
    cod_feeding: Scalar = parameter(1.26e-6, "1/(thousand tonnes^1.5 year)")
    herring_growth: Scalar = parameter(1380.662, CATCH_UNIT)
    herring_crowding: Scalar = parameter(0.000131, RATE_PER_STOCK)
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
        """101³ nodes, or 41³ with noise, up to 10,000 capelin, 6,000 cod and 8,000 herring."""
        nodes = 101 if self.noise is None else 41
        return Grid.uniform([0.0] * 3, [10000.0, 6000.0, 8000.0], [nodes] * 3)
