"""Checks before and after a solve, with messages that name the cause."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain, Jump, Moves
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.node_map import NodeMap
from jaxfish.control.grids.nodes import Node
from jaxfish.control.hjb.equation import Equation, Local
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.errors import fail_unless_positive, format_point
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Scalars

_EDGE_SWEEPS = 10  # for each node along the longest axis
_STILL = 1e-4  # cells in the discount's own time, 1 / discount: a slower drift is none
_FAULTS = (
    "control_bounds returned NaN",
    "control_bounds returned crossed bounds, with lower above upper,",
    "drift returned NaN or infinity",
    "reward returned NaN or infinity",
    "diffusion returned NaN or infinity",
)


def with_positive_discount(point: Pointwise) -> Pointwise:
    discount = point.problem.discount
    checked = fail_unless_positive(
        discount,
        "The discount must be greater than zero, and finite.",
        finite=True,
        detail=lambda: f"It is {format_point(discount)[1:-1]}.",
    )
    return (
        point if checked is discount else eqx.tree_at(lambda p: p.problem.discount, point, checked)
    )


def first_fault(point: Pointwise, grid: Grid) -> str:
    """Which of the user's functions misbehaves, and where."""
    faults = NodeMap(_faults_at, grid, (without_gradient(point),))()
    for fault, found in zip(_FAULTS, map(np.asarray, faults), strict=True):
        if found.any():
            index = np.unravel_index(found.argmax(), grid.shape)
            state = [grid.plain_axis(axis)[i] for axis, i in enumerate(index)]
            return f"{type(point.problem).__name__}.{fault} at the state {format_point(state)}."
    return "The functions are finite at the bounds: look inside them, and at their derivatives."


def _faults_at(node: Node, point: Pointwise) -> Scalars:
    """Each of `_FAULTS`, tried at the bounds and half-way between them."""
    x, idle = node.state, point.idle(node.state)
    low, high = map(jnp.stack, point.bounds(x))
    ends = [jnp.where(jnp.isinf(end), jnp.stack(idle), end) for end in (low, high)]
    trials = [tuple(ends[0] + share * (ends[1] - ends[0])) for share in (0.0, 0.5, 1.0)]
    rewards = jnp.array([point.reward(x, u) for u in trials])
    return (
        jnp.isnan(low).any() | jnp.isnan(high).any(),
        (low > high).any(),
        ~jnp.isfinite(jnp.array([point.drift(x, u) for u in trials])).all(),
        # Minus infinity is allowed, as for log(0), so long as some control does better.
        ~jnp.isfinite(jnp.max(rewards)) | jnp.isnan(rewards).any(),
        ~jnp.isfinite(jnp.array(point.shocks(x))).all(),
    )


def edge_share(equation: Equation, noise: tuple[Jump, ...], control: Scalars) -> Array:
    """The discounted time spent pressed against an artificial edge. A floor at zero is natural."""
    pressed, moves = equation.over_nodes(_pressed_at, (), (control,))
    return _discounted_share(equation.chain(moves, noise), equation.discount, pressed)


def _pressed_at(node: Node, local: Local, u: Scalars) -> tuple[Array, Moves]:
    pressed = jnp.asarray(False)
    for axis, drift in enumerate(local.point.drift(node.state, u)):
        still = _STILL * node.gap_above[axis] * local.discount
        held = jnp.where(node.state[axis] == 0, -still, still)
        pressed |= node.on_ceiling[axis] & (drift > -still)
        pressed |= node.on_floor[axis] & (drift < held)
    return pressed, local.flows(node, u).moves


@program
def _discounted_share(chain: Chain, discount: Array, marked: Array) -> Array:
    """The share of discounted time spent on `marked` nodes, averaged over inner starts."""
    holding = 1 / (discount + chain.leaving_rate())
    passed_on = chain.scaled(holding, jnp.float32)
    own = jnp.where(marked, discount * holding, 0).astype(jnp.float32)

    def sweep(_: int, share: Array) -> Array:
        return own + passed_on.expected(share)

    # A rough figure will do, and plain sweeps compile much faster than the linear solver.
    share = jax.lax.fori_loop(0, _EDGE_SWEEPS * max(marked.shape), sweep, jnp.zeros_like(own))
    inside = tuple(slice(1, -1) if count > 2 else slice(None) for count in marked.shape)
    return jnp.clip(jnp.mean(share[inside]), 0, 1).astype(discount.dtype)
