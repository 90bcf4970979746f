"""Maturation and spawning."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.core.model import Model, Scalar
from jaxfish.ecosystem.quantities import quantity, setting


class Spawning(Model):
    r"""Maturation in one pulse a year, and spawning (Hagen et al. 1995, eq. 3).

    Of the immature fish of length $L$, the share that matures is

    $$
    m = \frac{1}{1 + e^{4 s (L_{50} - L)}}
    $$

    Attributes:
        length: $L_{50}$, at which half of them mature.
        slope: $s$, the slope of $m$ there.
        maturation_month: they mature on the first of this month (1 to 12).
        month: of spawning (1 to 12).
        mortality: the share of the spawners that die of it.
        weight_loss: the share of their weight that the others lose, and regain over the year.
    """

    length: Scalar = quantity(unit="cm")
    slope: Scalar = quantity(unit="1/cm")
    maturation_month: int = setting(1, 1, 12)
    month: int = setting(4, 1, 12)
    mortality: Scalar = quantity(0.0, high=1)
    weight_loss: Scalar = quantity(0.0, high=0.9)

    def matured(self, numbers: Float[Array, "2 age length"], lengths: Array) -> Array:
        """The numbers, immature and mature, after the year's pulse of maturation."""
        maturing = numbers[0] * jax.nn.sigmoid(4 * self.slope * (lengths - self.length))[None, :]
        return jnp.stack([numbers[0] - maturing, numbers[1] + maturing])

    def condition(self, month: Array) -> Float[Array, "2 1"]:
        """Weight over normal weight, for the immature and the mature. January is month 0 here."""
        to_regain = ((self.month - 1 - month) % 12).astype(jnp.result_type(self.weight_loss)) / 11
        return jnp.stack([jnp.ones_like(to_regain), 1 - self.weight_loss * to_regain])[:, None]

    def deaths(self, month: Array) -> Float[Array, "2 1"]:
        """The shares of the immature and the mature that spawning kills. January is month 0."""
        share = jnp.where(month == self.month - 1, self.mortality, 0)
        return jnp.stack([jnp.zeros_like(share), share])[:, None]
