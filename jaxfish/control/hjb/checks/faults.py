"""Which of a problem's functions has spoilt a solve, and where."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.control.chains.landings import landing, next_year
from jaxfish.control.chains.schemes import Quadrature, Scheme
from jaxfish.control.grids.grid import Grid, plain_axis
from jaxfish.control.grids.node_map import NodeMap
from jaxfish.control.grids.nodes import Node
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.errors import format_point
from jaxfish.core.implicit import without_gradient
from jaxfish.core.model import Scalars

_FAULTS = (
    "final_value returned NaN or infinity at the state {}.",
    "control_bounds returned NaN at the state {}.",
    "control_bounds returned crossed bounds, with lower above upper, at the state {}.",
    "{motion} returned NaN or infinity at the state {}.",
    "reward returned NaN or infinity at the state {}.",
    "diffusion returned NaN or infinity at the state {}.",
    "jumps returned NaN, infinity or a negative rate at the state {}.",
    "{regime} at the state {}.",
    "reward is minus infinity for the only control that keeps the state {} on the grid: start "
    "the grid where something can be had, or guard the reward, as in log(maximum(u, 1e-9)).",
)
_OFF_REGIMES = {
    False: "drift and diffusion must be zero along a discrete axis, and jumps must end on its "
    "nodes, which fails",
    True: "transition must end on a node of each discrete axis, which fails",
}


def state_at(grid: Grid, node: ArrayLike) -> str:
    index = np.unravel_index(int(np.asarray(node)), grid.shape)
    return format_point([plain_axis(grid, axis)[i] for axis, i in enumerate(index)])


def first_fault(point: Pointwise, scheme: Scheme, grid: Grid, time: Array | None) -> str:
    """Which of the user's functions misbehaves, and where."""
    point = without_gradient(point if time is None else point.at(time))
    faults = NodeMap(_faults_at, grid, (point, scheme))()
    motion = "transition" if point.is_discrete else "drift"
    words = {"motion": motion, "regime": _OFF_REGIMES[point.is_discrete]}
    for fault, found in zip(_FAULTS, map(np.asarray, faults), strict=True):
        if found.any():
            state = state_at(grid, found.argmax())
            state += "" if point.time is None else f" and the time {float(point.time):g}"
            return f"{type(point.problem).__name__}.{fault.format(state, **words)}"
    return (
        "The functions are finite at the bounds: look inside them, and at their derivatives. "
        "A steep power can overflow on the way to an infinite bound, so make that one finite."
    )


def _faults_at(node: Node, point: Pointwise, scheme: Scheme) -> Scalars:
    """Each of `_FAULTS`, tried at the bounds and half-way between them."""
    x, idle = node.state, point.idle(node.state)
    low, high = map(jnp.stack, point.bounds(x))
    ends = [jnp.where(jnp.isinf(end), jnp.stack(idle), end) for end in (low, high)]
    trials = [tuple(ends[0] + share * (ends[1] - ends[0])) for share in (0.0, 0.5, 1.0)]
    rewards = jnp.array([point.reward(x, u) for u in trials])
    shocks = jnp.array(point.shocks(x)).reshape(-1, len(x))
    rates = jnp.array([rate for rate, _ in point.jumps(x)])
    regimes = np.array([axis.is_discrete for axis in node.axes])
    if isinstance(scheme, Quadrature):
        points, is_held = scheme._points(point), jnp.asarray(False)
        each = [next_year(point, points, x, u, lambda state, _: jnp.stack(state)) for u in trials]
        motion = targets = jnp.concatenate(each)
        slides = jnp.asarray(False)
    else:
        motion = jnp.array([point.drift(x, u) for u in trials])
        targets = jnp.array([state for _, state in point.jumps(x)]).reshape(-1, len(x))
        targets = jnp.where(rates[:, None] == 0, jnp.stack(x)[None], targets)
        on_floor = jnp.stack(node.on_floor) & ~regimes
        is_held = (on_floor & (jnp.stack(point.drift(x, idle)) <= 0)).any()
        slides = ((jnp.concatenate([motion, shocks]) != 0) & regimes[None]).any()
    misses = jax.vmap(lambda state: landing(point, node.axes, tuple(state)).fault)(targets)
    while_alive = (
        jnp.isnan(low).any() | jnp.isnan(high).any(),
        (low > high).any(),
        ~jnp.isfinite(motion).all(),
        # Minus infinity is allowed, as for log(0), so long as some control does better.
        ~jnp.isfinite(jnp.max(rewards)) | jnp.isnan(rewards).any(),
        ~jnp.isfinite(shocks).all(),
        ~(jnp.isfinite(rates.sum() + targets.sum()) & (rates >= 0).all()),
        slides | jnp.isnan(misses).any(),
        is_held & (point.reward(x, idle) == -jnp.inf),
    )
    is_paid = point.stopped(x) | point.has_horizon
    return (
        is_paid & ~jnp.isfinite(point.final_value(x)),
        *(fault & ~point.stopped(x) for fault in while_alive),
    )
