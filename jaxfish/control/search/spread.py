"""Controls spread over their range, which differ from node to node but not from run to run."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxfish.control.search.box import Range

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)
_BEYOND = 1 / 6  # of the range, at each end: even draws that fall there give the bound itself
_DECADES = (-5, 4)  # about the control's typical size, for the other draws


def scattered(index: Array, stream: int, dtype: DTypeLike) -> Array:
    """Richtmyer's sequence, index × √prime modulo 1, which fills a cube evenly."""
    step = np.uint32(np.sqrt(_PRIMES[stream % len(_PRIMES)]) % 1 * 2**32)
    return (index.astype(jnp.uint32) * step >> 8).astype(jnp.int32).astype(dtype) / 2**24


def spread_over(whole: Range, draw: Array) -> Array:
    """A control for a `draw` between 0 and 1: half spread evenly, and half on a log scale."""
    is_even, share = draw < 0.5, 2 * draw % 1
    even = whole.lower + (share * (1 + 2 * _BEYOND) - _BEYOND) * (whole.upper - whole.lower)
    is_upward = (whole.idle == whole.lower) | ((share < 0.5) & (whole.idle < whole.upper))
    least, most = np.log(10) * np.array(_DECADES)
    distance = whole.typical * jnp.exp(float(least) + 2 * share % 1 * float(most - least))
    graded = whole.idle + jnp.where(is_upward, distance, -distance)
    return jnp.clip(jnp.where(is_even, even, graded), whole.lower, whole.upper)
