"""Recruitment: Beverton-Holt, with extreme years and lognormal noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.assessment.recruitment import BevertonHolt
from jaxfish.core.model import Model, Scalar
from jaxfish.core.ranges import CORRELATION, TINY
from jaxfish.ecosystem.by_year import given_or
from jaxfish.ecosystem.quantities import Numbers, optional, quantity, setting

_LEAST_VARIANCE = 1e-30  # gives its square root a finite gradient when there is no noise


class Recruitment(Model):
    r"""Beverton-Holt recruitment, with extreme years, a rival and lognormal noise.

    The mean number follows from the spawning biomass $S$, the temperature's anomaly $\Delta T$ and
    the rival's biomass $B$ in the area, all as they were when the recruits were spawned:

    $$
    R = R_m \frac{S}{H + S} (1 + w \Delta T) \max(1 - c B, s)
    $$

    Attributes:
        maximum: $R_m$ in an ordinary year.
        extreme_maximum: $R_m$ in an extreme year, or None if the species has no such years.
        half: $H$, the spawning biomass that gives half of it.
        sd: of the recruits at that year's $R_m$. The noise has the mean 1, and a CV of their ratio.
        length: the recruits' mean length.
        length_sd: the SD of their lengths.
        month: they enter at the species' first age, on the first of this month (1 to 12).
        temperature_effect: $w$.
        rival: the name of a species that lowers the recruitment, if any.
        rival_effect: $c$.
        least_share: $s$, the least that the rival leaves.
        autocorrelation: of the noise's logarithm, from year to year.
        given: if given, this number takes the place of the curve and its noise.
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
    least_share: Scalar = quantity(0.05, high=1)
    autocorrelation: Scalar = quantity(0.0, within=CORRELATION)
    given: Numbers = optional("million")

    def promise(self, spawners: Array, anomaly: Array, rival_biomass: Array | float) -> Array:
        """A cohort's strength: its mean size, as a share of the maximum."""
        warmth = jnp.maximum(1 + self.temperature_effect * anomaly, 0)
        spared = jnp.maximum(1 - self.rival_effect * rival_biomass, self.least_share)
        return BevertonHolt(1.0, self.half)(spawners) * warmth * spared

    def number(self, promise: Array, extreme: Array, normal: Array) -> Array:
        """Millions of recruits, from a cohort's strength, the kind of year and a normal draw."""
        maximum = self.maximum
        if self.extreme_maximum is not None:
            maximum = jnp.where(extreme, self.extreme_maximum, maximum)
        variance = jnp.log1p((self.sd / maximum) ** 2) + _LEAST_VARIANCE
        drawn = maximum * promise * jnp.exp(jnp.sqrt(variance) * normal - variance / 2)
        return given_or(self.given, drawn)

    def by_length(self, lengths: Array) -> Array:
        """The share of the recruits in each fixed group of length."""
        return jax.nn.softmax(-0.5 * ((lengths - self.length) / self.length_sd) ** 2)
