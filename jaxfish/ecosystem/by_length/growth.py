"""Growth in length, and weight."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.model import Model, Scalar
from jaxfish.core.ranges import RATE, TINY
from jaxfish.core.xla.power import expm1, power
from jaxfish.ecosystem.quantities import Numbers, quantity


class Growth(Model):
    r"""Von Bertalanffy growth by the month (Hagen et al. 1995, eq. 1-2), and weight at length.

    In the month $m$, a fish of length $L$ gains

    $$
    \Delta L = s_m (L_\infty - L) (1 - e^{-K / 12})
    $$

    The rate depends on the stock's biomass $B$, the temperature's anomaly $\Delta T$, and the
    fullness $\phi$ of the stomach:

    $$
    K = k (1 + d e^{-B / B_0}) (1 + w \Delta T) (1 - f (1 - \phi)) e^{g L / L_\infty}
    $$

    Attributes:
        max_length: $L_\infty$.
        rate: $k$.
        weight_coefficient: $a$ in the weight $a L^b$, with $L$ in cm.
        weight_exponent: $b$.
        season: $s$, `(12,)`.
        density_effect: $d$, by which a very small stock grows faster.
        density_scale: $B_0$.
        temperature_effect: $w$.
        food_effect: $f$, the share of the rate that an empty stomach loses.
        size_effect: $g$, which stands for the separate rates at each age in the report's
            Appendix A.
    """

    max_length: Scalar = quantity(unit="cm", low=TINY)
    rate: Scalar = quantity(unit="1/year", within=RATE)
    weight_coefficient: Scalar = quantity(unit="kg", low=TINY)
    weight_exponent: Scalar = quantity(3.0, high=6)
    season: Numbers = quantity((1.0,) * 12)
    density_effect: Scalar = quantity(0.0)
    density_scale: Scalar = quantity(1000.0, "thousand tonnes", TINY)
    temperature_effect: Scalar = quantity(0.0, "1/°C", -np.inf)
    food_effect: Scalar = quantity(0.0, high=1)
    size_effect: Scalar = quantity(0.0, low=-np.inf)

    def weight(self, lengths: Array) -> Array:
        """The weight of one fish in normal condition.

        Args:
            lengths: in cm, of any shape.

        Returns:
            Weights in kg, of the same shape.
        """
        return self.weight_coefficient * power(lengths, self.weight_exponent)

    def advance(
        self, lengths: Array, month: Array, biomass: Scalar, anomaly: Array, fullness: Array | float
    ) -> Float[Array, " length"]:
        """The share of each fixed length group that reaches the next one in this month."""
        return share_advancing(lengths, self._gain(lengths, month, biomass, anomaly, fullness))

    def _gain(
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
