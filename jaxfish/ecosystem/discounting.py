"""Present values of yearly series."""

from types import ModuleType

from jaxtyping import Array, Float


def present_value(
    xp: ModuleType, flows: Float[Array, "... year"], discount: Array
) -> Float[Array, "..."]:
    """Σ flow / (1 + discount)^t over the last axis, with t = 0 in the first year.

    Any axes of `discount` are the first axes of `flows`. `xp` is `numpy` or `jax.numpy`.
    """
    years = xp.arange(flows.shape[-1], dtype=flows.dtype)
    rate = discount.reshape(discount.shape + (1,) * (flows.ndim - discount.ndim))
    return xp.sum(flows * (1 + rate) ** -years.reshape((1,) * (flows.ndim - 1) + (-1,)), axis=-1)
