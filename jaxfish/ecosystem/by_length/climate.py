"""Sea temperature, and the extreme years of recruitment that all species share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.model import Model, Scalar
from jaxfish.ecosystem.quantities import TINY, Numbers, quantity


class Climate(Model):
    """Temperature is `mean` + `season`[month] + `amplitude` sin(2π t / `period`).

    An extreme year comes once in `extreme_period` years, and never in the first half of that time.
    """

    mean: Scalar = quantity(4.0, "°C", -2, 40)
    season: Numbers = quantity((0.0,) * 12, "°C", -np.inf)
    amplitude: Scalar = quantity(0.0, "°C")
    period: Scalar = quantity(10.0, "year", TINY)
    extreme_period: Scalar = quantity(10.0, "year", 2)

    def anomaly(self, time: Array) -> Array:
        return self.amplitude * jnp.sin(2 * jnp.pi * time / self.period)

    def is_extreme(self, normal_years: Array, uniform: Array) -> Array:
        half = self.extreme_period / 2
        return (normal_years >= half) & (uniform < 1 / half)
