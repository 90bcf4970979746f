"""Growth in length, and weight."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.model import Model, Scalar
from jaxfish.core.xla.power import expm1, power
from jaxfish.ecosystem.quantities import TINY, Numbers, quantity


class Growth(Model):
    """Von Bertalanffy growth by the month (Hagen et al. 1995, eq. 1-2):

        dL = (max_length - L) (1 - exp(-K / 12)) season[month]
        K = rate (1 + density_effect exp(-biomass / density_scale)) (1 + temperature_effect ΔT)
            (1 - food_effect (1 - stomach fullness)) exp(size_effect L / max_length)

    The size effect stands for Appendix A's separate rates at each age.
    Weight is weight_coefficient L^weight_exponent.
    """

    max_length: Scalar = quantity(unit="cm", low=TINY)
    rate: Scalar = quantity(unit="1/year")
    weight_coefficient: Scalar = quantity(unit="kg", low=TINY)
    weight_exponent: Scalar = quantity(3.0, high=6)
    season: Numbers = quantity((1.0,) * 12)
    density_effect: Scalar = quantity(0.0)
    density_scale: Scalar = quantity(1000.0, "thousand tonnes", TINY)
    temperature_effect: Scalar = quantity(0.0, "1/°C", -np.inf)
    food_effect: Scalar = quantity(0.0, high=1)
    size_effect: Scalar = quantity(0.0, low=-np.inf)

    def weight(self, lengths: Array) -> Array:
        return self.weight_coefficient * power(lengths, self.weight_exponent)

    def advance(
        self, lengths: Array, month: Array, biomass: Scalar, anomaly: Array, fullness: Array | float
    ) -> Float[Array, " length"]:
        """The share of each fixed length group that reaches the next one in this month."""
        return share_advancing(lengths, self.gain(lengths, month, biomass, anomaly, fullness))

    def gain(
        self, lengths: Array, month: Array, biomass: Scalar, anomaly: Array, fullness: Array | float
    ) -> Float[Array, " length"]:
        """This month's growth at each length."""
        rate = self.rate * (1 + self.density_effect * jnp.exp(-biomass / self.density_scale))
        rate *= jnp.maximum(1 + self.temperature_effect * anomaly, 0)
        rate *= 1 - self.food_effect * (1 - fullness)
        rate *= jnp.exp(self.size_effect * lengths / self.max_length)
        return (self.max_length - lengths) * -expm1(-rate / 12) * self.season[month]


def share_advancing(lengths: Array, gain: Array) -> Float[Array, " length"]:
    return jnp.append(jnp.clip(gain[:-1] / jnp.diff(lengths), 0, 1), 0)


def grown(numbers: Float[Array, "... length"], advance: Array) -> Float[Array, "... length"]:
    advance = advance.reshape((1,) * (numbers.ndim - 1) + (-1,))
    arriving = jnp.pad((numbers * advance)[..., :-1], [(0, 0)] * (numbers.ndim - 1) + [(1, 0)])
    return numbers * (1 - advance) + arriving
