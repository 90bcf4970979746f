"""A model of your own: one fleet whose effort catches two stocks at once.

jaxfish solve examples/effort_fishery.py:MixedFishery --set wage=40
"""

import jax.numpy as jnp

import jaxfish as jf


class MixedFishery(jf.ControlProblem):
    discount: float = jf.parameter(0.05, "1/year")
    cod_price: float = jf.parameter(12.0, "NOK/kg")
    haddock_price: float = jf.parameter(8.0, "NOK/kg")
    wage: float = jf.parameter(30.0, "million NOK/year per vessel")

    state_variables = (
        jf.Variable("cod", "thousand tonnes"),
        jf.Variable("haddock", "thousand tonnes"),
    )
    control_variables = (jf.Variable("effort", "vessels"),)
    value_unit = "million NOK"

    def catch(self, x, u):
        return jnp.array([0.004, 0.006]) * u[0] * x

    def drift(self, x, u):
        growth = jnp.array([0.5, 0.6]) * x * (1 - x / jnp.array([4000.0, 1000.0]))
        return growth - self.catch(x, u)

    def reward(self, x, u):
        prices = jnp.array([self.cod_price, self.haddock_price])
        return prices @ self.catch(x, u) - self.wage * u[0] * (1 + u[0] / 200)

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.full(1, 300.0)

    def default_grid(self):
        return jf.Grid.uniform([0.0, 0.0], [5000.0, 1200.0], [101, 101])
