"""The arithmetic of year classes, which the assessments and the simulators share."""

from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.model import Scalar
from jaxfish.core.xla.power import expm1

_SMALL_MORTALITY = 1e-5  # below this, three terms of the series are exact in float64


class Biology(Protocol):
    """Whatever holds M, and the shares of F and of M that come before spawning."""

    @property
    def natural_mortality(self) -> Array: ...
    @property
    def f_before_spawning(self) -> Array: ...
    @property
    def m_before_spawning(self) -> Array: ...


def mean_survival(mortality: Scalar) -> Array:
    """(1 - exp(-Z)) / Z: the mean over a period of the share that is still alive."""
    small = jnp.abs(mortality) < _SMALL_MORTALITY
    safe = jnp.where(small, 1, mortality)
    return jnp.where(small, 1 - mortality / 2 + mortality**2 / 6, -expm1(-safe) / safe)


def share_caught(fishing: Array, natural: Array) -> Array:
    """Baranov's catch equation: F / Z (1 - exp(-Z))."""
    return fishing * mean_survival(fishing + natural)


def mortality_to_spawning(fishing: Array, biology: Biology) -> Array:
    """The total mortality between 1 January and spawning."""
    natural = biology.natural_mortality
    return fishing * biology.f_before_spawning + natural * biology.m_before_spawning


def aged(
    numbers: Array, recruits: Scalar, plus_group: bool | Array = True, axis: int = -1
) -> Array:
    """Numbers at age a year on: recruits enter, and the oldest stay or die."""
    numbers = jnp.moveaxis(numbers, axis, 0)
    first = jnp.broadcast_to(jnp.asarray(recruits, numbers.dtype), numbers.shape[1:])
    last = numbers[-2] + jnp.where(plus_group, numbers[-1], 0)
    return jnp.moveaxis(jnp.concatenate([first[None], numbers[:-2], last[None]]), 0, axis)


def ratio(numerator: Scalar, denominator: Array) -> Array:
    """A quotient that is zero, with a finite gradient, where there is nothing to divide by."""
    some = denominator > 0
    return jnp.where(some, numerator / jnp.where(some, denominator, 1), 0)
