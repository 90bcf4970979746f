"""Present values of yearly series."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float


def present_value(flows: Float[Array, "... year"], discount: Any) -> Float[Array, "..."]:
    """Σ flow / (1 + discount)^t over the last axis, with t = 0 in the first year."""
    years = jnp.arange(flows.shape[-1], dtype=flows.dtype)
    return jnp.sum(flows * jnp.broadcast_to((1 + discount) ** -years, flows.shape), axis=-1)
