"""Sea temperature, and the extreme years of recruitment that all species share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.model import Model, Scalar
from jaxfish.core.ranges import TINY, Range
from jaxfish.ecosystem.by_year import given_or
from jaxfish.ecosystem.quantities import Numbers, optional, quantity


class Climate(Model):
    r"""The sea's temperature, and the extreme years of recruitment that all species share.

    In the month $m$, at $t$ years from the start, the temperature is

    $$
    T = T_0 + s_m + A \sin(2 \pi t / P)
    $$

    Digestion answers to $T$. Growth and recruitment answer to the anomaly $\Delta T$, which is the
    last term.

    Attributes:
        mean: $T_0$.
        season: $s$, `(12,)`.
        amplitude: $A$.
        period: $P$.
        extreme_period: an extreme year comes once in so many years, and never in their first half.
        temperature: if given, usually as a `ByYear`, this takes the place of $T_0 + \Delta T$.
    """

    mean: Scalar = quantity(4.0, "°C", -2, 40)
    season: Numbers = quantity((0.0,) * 12, "°C", -np.inf)
    amplitude: Scalar = quantity(0.0, "°C")
    period: Scalar = quantity(10.0, "year", TINY)
    extreme_period: Scalar = quantity(10.0, "year", 2)
    temperature: Numbers = optional("°C", Range(-2, 40))

    def anomaly(self, time: Array) -> Array:
        r"""$\Delta T$ in °C, at a `time` in years."""
        cycle = self.amplitude * jnp.sin(2 * jnp.pi * time / self.period)
        if self.temperature is None:
            return cycle
        return given_or(self.temperature, self.mean + cycle) - self.mean

    def is_extreme(self, normal_years: Array, uniform: Array) -> Array:
        """Whether a year is extreme, from the years since the last one and a uniform draw."""
        half = self.extreme_period / 2
        return (normal_years >= half) & (uniform < 1 / half)
