"""How much the edges of the grid have shaped the value of a policy.

Each node is marked for what an edge does to paths there, and the marks are discounted along the
policy's chain. A mark of 1 is a path pressed against the edge by its drift.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Jump, Moves
from jaxfish.control.chains.noise import on_hard_floor
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.nodes import Node
from jaxfish.control.hjb.equation import Equation, Flows, Local, placed
from jaxfish.control.hjb.evaluation import Accuracy, Limits, Status, evaluated, first_status
from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.core.errors import plain
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.tracing import array_module, numpy_unless_traced, repeat
from jaxfish.core.model import Scalars, as_array

MUCH = 0.1  # the share that is worth a warning

_STILL = 1e-4  # cells in the discount's own time, 1 / discount: a slower drift is none
_REFLECTED = MUCH / 0.01  # so that reflected noise warns when it moves the value by 1%
_REFILLED = MUCH / 0.001  # a visit to a floor is brief, yet the user may have meant it as ruin
_INSIDE = 0.2  # of an axis: reflection flattens the value, so its slope is taken over this much
_ON_FLOOR = 1e-3  # cells: a node no further below the floor is there but for rounding
_CORRECTIONS = 3  # a rough figure will do


class Edges(NamedTuple):
    """
    Attributes:
        refills: whether noise reaches a hard floor, and the state can grow from there.
        is_too_low: whether the grid reaches below the problem's `state_floor`.
    """

    share: Array
    refills: Array
    is_too_low: Array


class _AtNode(NamedTuple):
    pressed: Array
    refills: Array
    is_too_low: Array
    moves: Moves


def edge_effects(
    equation: Equation, noise: tuple[Jump, ...], value: Array, control: Scalars
) -> Edges:
    pressed, refills, is_too_low, moves = without_gradient(
        equation.over_nodes(_at_node, (), (control,))
    )
    source = _marks(equation.grid, noise, value, equation.discount, pressed, refills)
    share = _discounted(equation, noise, Flows(source, moves))
    xp = array_module(share, refills)
    inside = tuple(slice(1, -1) if count > 2 else slice(None) for count in value.shape)
    mean = xp.clip(xp.asarray(share)[inside].mean(), 0, 1)
    return Edges(mean, xp.asarray(refills).any(), xp.asarray(is_too_low).any())


def _at_node(node: Node, local: Local, u: Scalars) -> _AtNode:
    point, x = local.point, node.state
    pressed = refills = jnp.asarray(False)
    drifts = zip(point.drift(x, u), point.drift(x, point.idle(x)), strict=True)
    for axis, (drift, unfished) in enumerate(drifts):
        is_hard = on_hard_floor(point, node)[axis]
        still = _STILL * node.gap_above[axis] * local.discount
        held = jnp.where(is_hard | (x[axis] == 0), -still, still)  # it is natural to rest there
        pressed |= node.on_ceiling[axis] & (drift > -still)
        # A bang-bang policy steps back from the ceiling, and spends its time on the node below.
        line = node.axes[axis]
        if not line.wraps and point.moved_by[axis]:
            is_next = (node.position[axis] == line.size - 2) & (drift > still) & (drift == unfished)
            pressed |= is_next & (point.drift(replaced(x, [axis], [line.last]), u)[axis] > still)
        pressed |= node.on_floor[axis] & (drift < held)
        for shock in point.shocks(x):
            refills |= is_hard & (shock[axis] != 0) & (jnp.maximum(drift, unfished) > still)
    return _AtNode(pressed, refills, _is_below_floor(point, node), local.flows(node, u).moves)


def _is_below_floor(point: Pointwise, node: Node) -> Array:
    if (floor := point.problem.state_floor()) is None:
        return jnp.asarray(False)
    depth = jnp.broadcast_to(jnp.asarray(floor), point.states) - jnp.stack(node.state)
    return (depth > _ON_FLOOR * jnp.stack(node.gap_above)).any()


@numpy_unless_traced
def _marks(
    xp: ModuleType,
    grid: Grid,
    noise: tuple[Jump, ...],
    value: Array,
    discount: Array,
    pressed: Array,
    refills: Array,
) -> Array:
    """Each node's mark, times the discount."""
    marks = discount * (pressed + _REFILLED * refills).astype(value.dtype)
    if not noise:
        return marks
    typical = xp.median(abs(value))
    axes = [axis for axis in range(grid.ndim) if axis not in grid.periodic]
    moved = sum(_reflected(xp, grid.axes[axis], axis, noise, value) for axis in axes)
    return marks + _REFLECTED * moved / xp.where(typical > 0, typical, abs(value).max() + 1)


def _reflected(
    xp: ModuleType, nodes: Array, axis: int, noise: tuple[Jump, ...], value: Array
) -> Array:
    """The value that reflection along an axis adds or takes in a year, from each node."""
    shape = [-1 if other == axis else 1 for other in range(value.ndim)]
    x = xp.broadcast_to(nodes.reshape(shape), value.shape)
    # Jumps have a mean of zero, unless an edge has cut one short.
    push = sum(rate * (x.ravel()[target] - x) for target, rate in noise)
    inner = max(round(_INSIDE * (len(nodes) - 1)), 1)

    def slope(edge: int, inside: int) -> Array:
        rise = xp.take(value, np.array([edge]), axis) - xp.take(value, np.array([inside]), axis)
        return abs(rise / (nodes[edge] - nodes[inside]))

    last = len(nodes) - 1
    return abs(push) * xp.where(push > 0, slope(0, inner), slope(last, last - inner))


def _discounted(equation: Equation, noise: tuple[Jump, ...], flows: Flows) -> Array:
    """The value of `flows`, by the program that policy iteration has already compiled."""
    dtype, sharding = flows.reward.dtype, equation.sharding
    limits = Limits(as_array(MUCH / 100, dtype), as_array(_CORRECTIONS, np.int32))
    evaluate = evaluated.bound(noise, equation.grid.periodic, equation.discount, limits, sharding)
    one, yes = as_array(1, dtype), as_array(True, bool)

    def correct(now: tuple[Array, Status]) -> tuple[Array, Status]:
        value, status = evaluate(flows, *now, Accuracy(one, one, yes, yes, one))
        return value, Status(*map(plain, status))

    zero = placed(array_module(flows).zeros(flows.reward.shape, dtype), sharding)
    return repeat(correct, (zero, first_status(dtype)), lambda now: now[1].done)[0]
