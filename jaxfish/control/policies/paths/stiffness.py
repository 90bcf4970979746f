"""Whether a time step is too long for the dynamics.

An explicit step that overshoots can settle on a state that is no equilibrium, and stay there with
nothing amiss to see. The slope at such a state may be mild, so the test is of the secant over the
step that the state would take.
"""

import functools
import itertools

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.core.model import Scalars

TOO_STIFF = 1.0  # step × rate: Euler's method overshoots from here on, and Runge-Kutta's soon after

_MATERIAL = 0.003  # of the largest that a state has been: a shorter move does no harm


def fastest_rate(
    point: Pointwise, x: Scalars, u: Scalars, moved: Scalars, largest: Scalars, died: Scalars
) -> Array:
    """How fast the drift turns on the way from `x` to `moved`, with the control held.

    Growth does not overshoot, so it counts only in a state that has then `died`.
    """
    drift, secants = point.drift(x, u), []
    for j, (start, end) in enumerate(zip(x, moved, strict=True)):
        matters = abs(end - start) > _MATERIAL * largest[j]
        there, length = point.drift(replaced(x, [j], [end]), u), jnp.where(matters, end - start, 1)
        secants.append(
            [jnp.where(matters, (b - a) / length, 0) for a, b in zip(drift, there, strict=True)]
        )
    decays = [jnp.where(died[j], abs(column[j]), -column[j]) for j, column in enumerate(secants)]
    cycles = [
        jnp.sqrt(jnp.maximum(-secants[i][j] * secants[j][i], 0))
        for i, j in itertools.combinations(range(len(x)), 2)
    ]
    return functools.reduce(jnp.fmax, decays + cycles, jnp.zeros_like(x[0]))
