"""Keep XLA from computing the same thing in many kernels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_jvp
def once(x: Array) -> Array:
    """`x`, exactly. XLA copies cheap work into each of its users, but never a division."""
    return x / jnp.where(jnp.isnan(x), x, 1)  # a plain 1 would be simplified away


once.defjvps(lambda tangent, *_: tangent)
