"""One Newton step from the last policy, which is all that most nodes need."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.search.hamiltonian import Hamiltonian
from jaxfish.control.search.line_search import Line
from jaxfish.core.implicit import with_slope


class _Parabola(NamedTuple):
    level: Array
    slope: Array
    curvature: Array


def _parabola(function: Callable[..., Array], at: Array) -> _Parabola:
    """A function of one number, to second order about a point."""
    (level, slope), (_, curvature) = with_slope(lambda t: with_slope(function, t), at)
    return _Parabola(level, slope, curvature)


def newton_guess(
    objective: Hamiltonian, line: Line, edges: list[Array], start: Array, slack: Array
) -> Array:
    """The peak of the objective's parabolas about `start`; NaN unless it is within `slack`.

    Each piece between two edges has its own parabola, but they share the costly part, the reward.
    """
    start = jnp.clip(start, edges[0], edges[-1])

    # The reward's level is the same for every piece, and would cost the other controls' terms too.
    reward = _parabola(lambda t: objective.reward(line(t)), start)._replace(level=0 * start)
    best, height, sure = start, objective.gain(line(start)), jnp.asarray(True)
    for left, right in itertools.pairwise(edges):
        rising = objective.rising(line((left + right) / 2))
        gain = _parabola(lambda t, rising=rising: objective.gain(line(t), rising), start)
        level, slope, curvature = map(jnp.add, reward, gain)
        sure &= (curvature <= 0) | (left >= right)
        curvature = jnp.minimum(curvature, 0)
        step = jnp.where(curvature < 0, abs(slope / curvature), jnp.inf)
        peak = jnp.clip(start + jnp.where(slope > 0, step, -step), left, right)
        reached = level + (peak - start) * (slope + curvature / 2 * (peak - start))
        best, height = jnp.where(reached > height, peak, best), jnp.maximum(reached, height)

        # A Newton step misses by about its square over the control, as in `descend_to_zero`.
        room = jnp.where(left < right, jnp.where(slope > 0, right - start, start - left), 0)
        step = jnp.minimum(step, jnp.maximum(room, 0))
        sure &= (step <= abs(start)) & (abs(slope) * step**3 <= slack * start**2)
    return jnp.where(sure, best, jnp.nan)
