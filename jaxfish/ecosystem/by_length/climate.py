"""Sea temperature, and the extreme years of recruitment that all species share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.model import Model, Scalar
from jaxfish.ecosystem.by_year import given_or
from jaxfish.ecosystem.quantities import TINY, Numbers, optional, quantity


class Climate(Model):
    """Temperature is `mean` + `season`[month] + `amplitude` sin(2π t / `period`).

    Growth and recruitment answer to the departure from `mean`. A given `temperature`, usually a
    series by year, takes the place of the mean and the cycle.
    An extreme year comes once in `extreme_period` years, and never in the first half of that time.
    """

    mean: Scalar = quantity(4.0, "°C", -2, 40)
    season: Numbers = quantity((0.0,) * 12, "°C", -np.inf)
    amplitude: Scalar = quantity(0.0, "°C")
    period: Scalar = quantity(10.0, "year", TINY)
    extreme_period: Scalar = quantity(10.0, "year", 2)
    temperature: Numbers = optional("°C", -2, 40)

    def anomaly(self, time: Array) -> Array:
        cycle = self.amplitude * jnp.sin(2 * jnp.pi * time / self.period)
        if self.temperature is None:
            return cycle
        return given_or(self.temperature, self.mean + cycle) - self.mean

    def is_extreme(self, normal_years: Array, uniform: Array) -> Array:
        half = self.extreme_period / 2
        return (normal_years >= half) & (uniform < 1 / half)
