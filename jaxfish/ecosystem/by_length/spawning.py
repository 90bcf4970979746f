"""Maturation and spawning."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.core.model import Model, Scalar
from jaxfish.ecosystem.quantities import quantity, setting


class Spawning(Model):
    """Fish mature in a pulse on the first of `maturation_month`, and spawn in `month` (1 to 12).

    The share that matures is 1 / (1 + exp(4 slope (length - L))) (Hagen et al. 1995, eq. 3).
    Spawning kills the share `mortality`, and takes the share `weight_loss` of the survivors'
    weight, which they regain over the year.
    """

    length: Scalar = quantity(unit="cm")
    slope: Scalar = quantity(unit="1/cm")
    maturation_month: int = setting(1, 1, 12)
    month: int = setting(4, 1, 12)
    mortality: Scalar = quantity(0.0, high=1)
    weight_loss: Scalar = quantity(0.0, high=0.9)

    def matured(self, numbers: Float[Array, "2 age length"], lengths: Array) -> Array:
        maturing = numbers[0] * jax.nn.sigmoid(4 * self.slope * (lengths - self.length))[None, :]
        return jnp.stack([numbers[0] - maturing, numbers[1] + maturing])

    def condition(self, month: Array) -> Float[Array, "2 1"]:
        """Weight over normal weight, for the immature and the mature. January is month 0 here."""
        to_regain = ((self.month - 1 - month) % 12).astype(jnp.result_type(self.weight_loss)) / 11
        return jnp.stack([jnp.ones_like(to_regain), 1 - self.weight_loss * to_regain])[:, None]

    def deaths(self, month: Array) -> Float[Array, "2 1"]:
        share = jnp.where(month == self.month - 1, self.mortality, 0)
        return jnp.stack([jnp.zeros_like(share), share])[:, None]
