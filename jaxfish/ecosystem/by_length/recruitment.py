"""Recruitment: Beverton-Holt, with extreme years and lognormal noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.assessment.recruitment import BevertonHolt
from jaxfish.core.model import Model, Scalar
from jaxfish.ecosystem.by_year import given_or
from jaxfish.ecosystem.quantities import TINY, Numbers, optional, quantity, setting


class Recruitment(Model):
    """Fish enter at the species' first age, on the first of `month`. Their mean number is

        maximum S / (half + S) (1 + temperature_effect ΔT) (1 - rival_effect rival's biomass)

    with everything as it was when they were spawned. In an extreme year `extreme_maximum` holds,
    unless it is None. The noise is lognormal with mean 1, a CV of `sd` over that year's maximum,
    and an `autocorrelation` in its logarithm. A `given` number takes the place of all this.
    """

    maximum: Scalar = quantity(unit="million", low=TINY)
    extreme_maximum: Numbers = quantity(unit="million", low=TINY)
    half: Scalar = quantity(unit="thousand tonnes", low=TINY)
    sd: Scalar = quantity(unit="million")
    length: Scalar = quantity(unit="cm")
    length_sd: Scalar = quantity(unit="cm", low=TINY)
    month: int = setting(1, 1, 12)
    temperature_effect: Scalar = quantity(0.0, "1/°C", -np.inf)
    rival: str = setting("")
    rival_effect: Scalar = quantity(0.0, "1/thousand tonnes")
    least_share: Scalar = quantity(0.05, high=1)  # that the rival leaves
    autocorrelation: Scalar = quantity(0.0, low=-0.99, high=0.99)
    given: Numbers = optional("million")

    def promise(self, spawners: Array, anomaly: Array, rival_biomass: Array | float) -> Array:
        """A year class's mean size, as a share of the maximum."""
        warmth = jnp.maximum(1 + self.temperature_effect * anomaly, 0)
        spared = jnp.maximum(1 - self.rival_effect * rival_biomass, self.least_share)
        return BevertonHolt(1.0, self.half)(spawners) * warmth * spared

    def number(self, promise: Array, extreme: Array, normal: Array) -> Array:
        maximum = self.maximum
        if self.extreme_maximum is not None:
            maximum = jnp.where(extreme, self.extreme_maximum, maximum)
        variance = jnp.log1p((self.sd / maximum) ** 2) + 1e-30
        drawn = maximum * promise * jnp.exp(jnp.sqrt(variance) * normal - variance / 2)
        return given_or(self.given, drawn)

    def by_length(self, lengths: Array) -> Array:
        return jax.nn.softmax(-0.5 * ((lengths - self.length) / self.length_sd) ** 2)
