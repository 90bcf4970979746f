"""One Newton step from the last policy, which is all that most nodes need."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.problems.pointwise import Group, Pointwise, replaced
from jaxfish.control.search.box import feasible_box
from jaxfish.control.search.hamiltonian import Hamiltonian
from jaxfish.control.search.line_search import Line, along_control, edges_on
from jaxfish.core.model import Scalars


class _Parabola(NamedTuple):
    level: Array
    slope: Array
    curvature: Array


def _parabola(function: Callable[..., Array], at: Array) -> _Parabola:
    """A function of one number, to second order about a point."""

    def tangent(t: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (t,), (jnp.ones_like(t),))

    (level, slope), (_, curvature) = jax.jvp(tangent, (at,), (jnp.ones_like(at),))
    return _Parabola(level, slope, curvature)


def can_guess(point: Pointwise, group: Group) -> bool:
    return len(group.controls) == 1 and not point.structure.has_closed_form


def newton_guesses(point: Pointwise, stencil: Stencil, start: Scalars, slack: Array) -> Scalars:
    """Each control's best value under a linear stencil, or NaN where it must be searched for."""
    box = feasible_box(point, stencil.node, start)
    guesses = tuple(jnp.full_like(u, jnp.nan) for u in start)
    for group in point.structure.groups:
        if can_guess(point, group):
            (j,), objective = group.controls, Hamiltonian(point, stencil, group)
            line = along_control(box.start, j)
            edges = edges_on(objective, line, box.lower[j], box.upper[j], box.start[j])
            guess = _peak_of_parabolas(objective, line, edges, box.start[j], slack)
            guesses = replaced(guesses, [j], [guess])
    return guesses


def _peak_of_parabolas(
    objective: Hamiltonian, line: Line, edges: list[Array], start: Array, slack: Array
) -> Array:
    """The peak of the objective's parabolas about `start`; NaN unless it is within `slack`.

    Each piece between two edges has its own parabola, but they share the costly part, the reward.
    """
    start = jnp.clip(start, edges[0], edges[-1])

    reward = _parabola(lambda t: objective.reward(line(t)), start)
    best, height, sure = start, reward.level + objective.gain(line(start)), jnp.asarray(True)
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
    # Where the objective is not concave, a bound may beat the nearest peak.
    for bound in (edges[0], edges[-1]):
        sure &= objective(line(bound)) <= height + slack
    return jnp.where(sure, best, jnp.nan)
