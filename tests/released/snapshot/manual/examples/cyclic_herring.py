"""Four states: the three species, with the cyclic herring inflow that the thesis proposes.

The thesis gives no numbers for the cycle, so its length and strength here are assumed.

    jaxfish solve examples/cyclic_herring.py:CyclicHerring --grid 21
"""

import jax.numpy as jnp

import jaxfish as jf
from jaxfish.models import CapelinCodHerring


class CyclicHerring(CapelinCodHerring):
    period: float = jf.parameter(10.0, "year")
    swing: float = jf.parameter(0.9, "1")

    state_variables = (*CapelinCodHerring.state_variables, jf.Variable("phase", "cycles"))

    def drift(self, x, u):
        extra = self.herring_inflow * self.swing * jnp.sin(2 * jnp.pi * x[3])
        return jnp.append(super().drift(x[:3], u).at[2].add(extra), 1 / self.period)

    def state_floor(self):
        return jnp.array([0.0, 0.0, 0.0, -jnp.inf])

    def default_grid(self):
        return jf.Grid.uniform([0.0] * 4, [10000.0, 6000.0, 8000.0, 1.0], [41] * 4, periodic=[3])
