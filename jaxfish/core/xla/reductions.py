"""Sums that XLA's own reductions do slowly."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.xla.fusion import once


def sum_over(array: Array, axis: int = 0) -> Array:
    """A sum over a short inner axis, as additions.

    On a CPU, a year of the simulator takes a fifth longer if its sums over ages are reductions,
    and one of the fleets half as long again.
    """
    first, *rest = jnp.unstack(array, axis=axis)
    return once(sum(rest, first))
