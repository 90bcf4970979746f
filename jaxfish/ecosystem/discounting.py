"""Present values of yearly series."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float


def present_value(flows: Float[Array, "... year"], discount: Any) -> Float[Array, "..."]:
    """Σ flow / (1 + discount)^t over the last axis, with t = 0 in the first year.

    Any axes of `discount` are the first axes of `flows`.
    """
    years = jnp.arange(flows.shape[-1], dtype=flows.dtype)
    rate = jnp.asarray(discount)
    rate = rate.reshape(rate.shape + (1,) * (flows.ndim - rate.ndim))
    return jnp.sum(flows * (1 + rate) ** -years.reshape((1,) * (flows.ndim - 1) + (-1,)), axis=-1)
