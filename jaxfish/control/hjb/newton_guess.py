"""One Newton step from the last policy, which is all that most nodes need."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.hjb.hamiltonian import Hamiltonian
from jaxfish.core.model import Scalars
from jaxfish.core.xla.fusion import once


def newton_guess(
    objective: Hamiltonian,
    line: Callable[[Array], Scalars],
    edges: list[Array],
    start: Array,
    slack: Array,
) -> Array:
    """The peak of the objective's parabolas about `start`; NaN unless it is within `slack`.

    Each piece between two edges has its own parabola, but they share the costly part, the reward.
    """
    start = jnp.clip(start, edges[0], edges[-1])

    def expanded(function: Callable[..., Array], *rest: Any) -> tuple[Array, Array, Array]:
        def tangent(t: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda t: function(line(t), *rest), (t,), (jnp.ones_like(t),))

        (level, slope), (_, bend) = jax.jvp(tangent, (start,), (jnp.ones_like(start),))
        return level, slope, bend

    reward = expanded(objective.reward)
    best, height, sure = start, reward[0] + objective.gain(line(start)), jnp.asarray(True)
    for left, right in itertools.pairwise(edges):
        gain = expanded(objective.gain, objective.rising(line((left + right) / 2)))
        level, slope, bend = map(jnp.add, reward, gain)
        sure &= (bend <= 0) | (left >= right)
        bend = jnp.minimum(bend, 0)
        step = jnp.where(bend < 0, abs(slope / bend), jnp.inf)
        peak = jnp.clip(start + jnp.where(slope > 0, step, -step), left, right)
        reached = level + (peak - start) * (slope + bend / 2 * (peak - start))
        best, height = jnp.where(reached > height, peak, best), jnp.maximum(reached, height)

        # A Newton step misses by about its square over the control, as in `descend_to_zero`.
        room = jnp.where(left < right, jnp.where(slope > 0, right - start, start - left), 0)
        step = jnp.minimum(step, jnp.maximum(room, 0))
        sure &= (step <= abs(start)) & (abs(slope) * step**3 <= slack * start**2)
    # Where the objective is not concave, a bound may beat the nearest peak.
    for bound in (edges[0], edges[-1]):
        sure &= objective(line(bound)) <= height + slack
    return once(jnp.where(sure, best, jnp.nan))
