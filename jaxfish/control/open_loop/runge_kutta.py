"""The classical Runge-Kutta step for a vector."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

# A row for each stage: how far it looks ahead at the rate of the stage before, and its weight.
_STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))


class _Stages(NamedTuple):
    last_rate: Array
    mean_rate: Array


def runge_kutta(rates: Callable[[Array], Array], y: Array, step: Array) -> Array:
    """One step, as a loop so that `rates` is compiled once."""

    def add(so_far: _Stages, stage: Array) -> tuple[_Stages, None]:
        ahead, weight = stage
        rate = rates(y + ahead * step * so_far.last_rate)
        return _Stages(rate, so_far.mean_rate + weight * rate), None

    zero = jnp.zeros_like(y)
    last, _ = jax.lax.scan(add, _Stages(zero, zero), jnp.array(_STAGES, y.dtype))
    return y + step * last.mean_rate
