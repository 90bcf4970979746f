"""What can befall a path between two steps: a jump, or the end of the problem."""

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array

from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.core.jit.tracing import chosen
from jaxfish.core.model import Scalars

# Between two steps a diffusion can cross a boundary and come back unseen. Moving the boundary in by
# this many SDs of a step makes up for that (Broadie, Glasserman and Kou 1997).
_UNSEEN_CROSSING = 0.5826


def after_jumps(point: Pointwise, x: Scalars, step: float, draw: Array) -> Scalars:
    """The state after at most one jump, which a standard normal `draw` decides."""
    chance, after = ndtr(draw).astype(x[0].dtype), x
    for rate, state in point.jumps(x):
        after = chosen((chance >= 0) & (chance < rate * step), state, after)
        after = chosen(rate >= 0, after, (jnp.nan * x[0],) * len(x))
        chance -= rate * step
    return after


def just_below(floor: Array) -> Array:
    kind = jnp.finfo(floor.dtype)
    return floor - jnp.maximum(2 * kind.eps * abs(floor), kind.tiny / kind.eps)


def where_stopped(point: Pointwise, x: Scalars, floor: Array, step: float) -> tuple[Array, Scalars]:
    """Whether a `step` to `x` has ended the problem, and at which state.

    A state that is held on its floor has stopped if it would have just below, as in `solve`.
    """
    probes = [
        tuple(jnp.where(v <= low, just_below(low), v) for v, low in zip(x, floor, strict=True))
    ]
    for i, row in enumerate(zip(*point.shocks(x), strict=True) if step else ()):
        reach = _UNSEEN_CROSSING * jnp.sqrt(step * sum(size**2 for size in row))
        probes += [replaced(x, [i], [x[i] + sign * reach]) for sign in (-1, 1)]
    is_stopped, state = point.stopped(x), x
    for probe in probes:
        is_first = point.stopped(probe) & ~is_stopped
        is_stopped, state = is_stopped | is_first, chosen(is_first, probe, state)
    return is_stopped, state
