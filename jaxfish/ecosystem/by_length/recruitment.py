"""Recruitment: Beverton-Holt, with extreme years and lognormal noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.assessment.recruitment import BevertonHolt
from jaxfish.core.model import Model, Scalar
from jaxfish.ecosystem.quantities import TINY, quantity, setting


class Recruitment(Model):
    """Fish enter at the species' first age, on the first of `month`. Their mean number is

        maximum S / (half + S) (1 + temperature_effect ΔT) (1 - rival_effect rival's biomass)

    with everything as it was when they were spawned. In an extreme year `extreme_maximum` holds.
    The noise is lognormal with mean 1, and a CV of `sd` over that year's maximum.
    """

    maximum: Scalar = quantity(unit="million", low=TINY)
    extreme_maximum: Scalar = quantity(unit="million", low=TINY)
    half: Scalar = quantity(unit="thousand tonnes", low=TINY)
    sd: Scalar = quantity(unit="million")
    length: Scalar = quantity(unit="cm")
    length_sd: Scalar = quantity(unit="cm", low=TINY)
    month: int = setting(1, 1, 12)
    temperature_effect: Scalar = quantity(0.0, "1/°C", -np.inf)
    rival: str = setting("")
    rival_effect: Scalar = quantity(0.0, "1/thousand tonnes")
    least_share: Scalar = quantity(0.05, high=1)  # that the rival leaves

    def promise(self, spawners: Array, anomaly: Array, rival_biomass: Array | float) -> Array:
        """A year class's mean size, as a share of the maximum."""
        warmth = jnp.maximum(1 + self.temperature_effect * anomaly, 0)
        spared = jnp.maximum(1 - self.rival_effect * rival_biomass, self.least_share)
        return BevertonHolt(1.0, self.half)(spawners) * warmth * spared

    def number(self, promise: Array, extreme: Array, normal: Array) -> Array:
        maximum = jnp.where(extreme, self.extreme_maximum, self.maximum)
        variance = jnp.log1p((self.sd / maximum) ** 2) + 1e-30
        return maximum * promise * jnp.exp(jnp.sqrt(variance) * normal - variance / 2)

    def by_length(self, lengths: Array) -> Array:
        return jax.nn.softmax(-0.5 * ((lengths - self.length) / self.length_sd) ** 2)
