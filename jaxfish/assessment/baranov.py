"""The arithmetic of year classes, which the assessments and the simulators share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.bracket import descend_to_zero
from jaxfish.core.implicit import with_root_derivative, without_gradient
from jaxfish.core.xla.power import expm1

MOST_F = 10.0


def mean_survival(mortality: Any) -> Array:
    """(1 - exp(-Z)) / Z: the mean over a period of the share that is still alive."""
    small = abs(mortality) < 1e-5
    safe = jnp.where(small, 1, mortality)
    return jnp.where(small, 1 - mortality / 2 + mortality**2 / 6, -expm1(-safe) / safe)


def share_caught(fishing: Array, natural: Array) -> Array:
    """Baranov's catch equation: F / Z (1 - exp(-Z))."""
    return fishing * mean_survival(fishing + natural)


def aged(numbers: Array, recruits: Any, plus_group: Any = True, axis: int = -1) -> Array:
    """Numbers at age a year on: recruits enter, and the oldest stay or die."""
    numbers = jnp.moveaxis(numbers, axis, 0)
    first = jnp.broadcast_to(jnp.asarray(recruits, numbers.dtype), numbers.shape[1:])
    last = numbers[-2] + jnp.where(plus_group, numbers[-1], 0)
    return jnp.moveaxis(jnp.concatenate([first[None], numbers[:-2], last[None]]), 0, axis)


def ratio(numerator: Any, denominator: Array) -> Array:
    """A quotient that is zero, with a finite gradient, where there is nothing to divide by."""
    some = denominator > 0
    return jnp.where(some, numerator / jnp.where(some, denominator, 1), 0)


def f_at_zero(
    falling: Callable[[Any, Array], Array], inputs: Any, dtype: Any
) -> tuple[Array, Array]:
    """The F at which `falling(inputs, F)` is zero, or the nearer limit; and whether it is."""
    fixed = jax.tree_util.Partial(falling, without_gradient(inputs))
    lower, upper, f = jnp.array([0, MOST_F, 0.05], dtype)
    for _ in range(2):  # the second search gets the last digits
        f = descend_to_zero(fixed, lower, upper, f, 0.0)
    found = (fixed(lower) >= 0) & (f < upper)
    slope = jnp.where(found, jax.jacfwd(fixed)(f), 1).reshape(1, 1)
    f = with_root_derivative(
        lambda f: jnp.where(found, falling(inputs, f[0]), 0)[None], f[None], slope
    )
    return f[0], found
