"""Two ways to keep XLA from doing needless work."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_jvp
def once(x: Array) -> Array:
    """`x`, exactly. XLA copies cheap work into each of its users, but never a division."""
    return x / jnp.where(jnp.isnan(x), x, 1)  # a plain 1 would be simplified away


once.defjvps(lambda tangent, *_: tangent)


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether the flag is set anywhere in the batch, so that `vmap` keeps a branch a branch."""
    return flag


@anywhere.def_vmap
def _in_batch(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag, axis=0) if batched[0] else flag), False
