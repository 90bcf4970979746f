"""The three species, with herring that now and then has a run of extreme recruitment years.

A fourth state says whether the inflow of young herring is ordinary or extreme. How often such runs
come, how long they last and how strong they are is assumed. The mean inflow stays the thesis's.

    jaxfish solve examples/herring_years.py:HerringYears --grid 21
"""

import jax.numpy as jnp
import numpy as np

import jaxfish as jf
from jaxfish.models import CapelinCodHerring


class HerringYears(CapelinCodHerring):
    years_between: float = jf.parameter(8.0, "year")
    years_lasting: float = jf.parameter(2.0, "year")
    strength: float = jf.parameter(20.0, "times the ordinary inflow")

    state_variables = (*CapelinCodHerring.state_variables, jf.Variable("extreme"))

    def drift(self, x, u):
        share = self.years_lasting / (self.years_lasting + self.years_between)
        ordinary = self.herring_inflow / (1 + share * (self.strength - 1))
        extra = ordinary * (1 + x[3] * (self.strength - 1)) - self.herring_inflow
        return jnp.append(super().drift(x[:3], u).at[2].add(extra), 0)

    def jumps(self, x):
        rate = 1 / jnp.where(x[3] == 1, self.years_lasting, self.years_between)
        return rate[None], x.at[3].set(1 - x[3])[None]

    def default_grid(self):
        stocks = [np.linspace(0, most, 41) for most in (10000.0, 6000.0, 8000.0)]
        return jf.Grid([*stocks, [0, 1]], discrete=[3])


if __name__ == "__main__":
    solution = jf.solve(HerringYears())
    for extreme in (0, 1):
        print(extreme, solution.policy([2800.0, 3200.0, 1950.0, extreme]))
