"""How much the edges of the grid have shaped the value of a policy.

Each node is marked for what an edge does to paths there, and the marks are discounted along the
policy's chain. A mark of 1 is a path pressed against the edge by its drift.
"""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Flows, Jump, Moves, Noise
from jaxfish.control.chains.landings import next_year
from jaxfish.control.chains.noise import on_hard_floor
from jaxfish.control.chains.schemes import Quadrature
from jaxfish.control.grids.axis import laid_along
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.nodes import Ending, Node
from jaxfish.control.hjb.equation import Equation, Local, placed
from jaxfish.control.hjb.evaluation import (
    Accuracy,
    Evaluation,
    Limits,
    Status,
    evaluator,
    first_status,
)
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
_ON_EDGE = 0.01  # cells: a year that ends this near an edge was aimed at it
_FAINT = 1e-4  # a smaller mark adds less than this to the share
_TOL, _CORRECTIONS = MUCH / 100, 3  # a rough figure will do
_CORRECTIONS_OF_ONE_STATE = 60  # they are cheap, and thousands of nodes on an axis need them


class Edges(NamedTuple):
    """What the edges do to the paths of a policy.

    Attributes:
        share: the mean of the discounted marks.
        refills: whether noise reaches a hard floor, and the state can grow from there.
        is_too_low: whether the grid reaches below the problem's `state_floor`.
    """

    share: Array
    refills: Array
    is_too_low: Array


class Marks(NamedTuple):
    """Each node's mark as a flow, its moves in continuous time, and its flags for `Edges`."""

    source: Array
    moves: Moves | None
    refills: Array
    is_too_low: Array


class _Overshoot(NamedTuple):
    """How far jumps or years would take each state below and above the grid, in a year."""

    below: Scalars
    above: Scalars


class _AtNode(NamedTuple):
    pressed: Array
    refills: Array
    is_too_low: Array
    overshoot: _Overshoot | None
    reflects: Scalars | None  # along each axis; None where only an edge can cut noise short


def edge_effects(equation: Equation, noise: Noise, value: Array, control: Scalars) -> Edges:
    marks = edge_marks(equation, noise, value, control, equation.discount, value)
    moves = marks.moves or equation.flows(control).moves
    share = discounted(equation, unpaid(noise), Flows(marks.source, moves))
    return edges_from(share, marks.refills, marks.is_too_low, equation.ending)


def edge_marks(
    equation: Equation, noise: Noise, value: Array, control: Scalars, rate: Array, whole: Array
) -> Marks:
    """A mark counts at a `rate`, and a change in the `value` as a share of the `whole` one."""
    found, moves = without_gradient(equation.over_nodes(_at_node, (), (control,)))
    source = _marks(equation.grid, noise.diffusion, value, whole, rate, found)
    return Marks(source, moves, found.refills, found.is_too_low)


def edges_from(share: Array, refills: Array, is_too_low: Array, ending: Ending | None) -> Edges:
    """The mean `share` over the starts inside the grid at which the problem has not stopped."""
    xp = array_module(share, refills, ending)
    inside = tuple(slice(1, -1) if count > 2 else slice(None) for count in share.shape)
    counts = xp.ones_like(share) if ending is None else xp.asarray(ending.alive)
    total = xp.maximum(counts[inside].sum(), 1)
    mean = xp.clip((xp.asarray(share) * counts)[inside].sum() / total, 0, 1)
    return Edges(mean, xp.asarray(refills).any(), xp.asarray(is_too_low).any())


def _at_node(node: Node, local: Local, u: Scalars) -> tuple[_AtNode, Moves | None]:
    point, reflects, moves = local.point, None, None
    overshoot: _Overshoot | None
    if point.is_discrete:
        (pressed, overshoot), refills = _next_year(node, local, u), jnp.asarray(False)
    else:
        (pressed, refills), moves = _by_drift(node, local, u), local.flows(node, u).moves
        sudden = [_overshoot(point, node, state, rate) for rate, state in point.jumps(node.state)]
        overshoot = jax.tree.map(lambda *each: sum(each), *sudden) if sudden else None
    if node.ending is not None:
        is_alive = node.ending.alive > 0
        refills &= is_alive
        pressed, overshoot = jax.tree.map(lambda a: jnp.where(is_alive, a, 0), (pressed, overshoot))
        reflects = tuple(map(jnp.logical_or, node.on_floor, node.on_ceiling))
    return _AtNode(pressed, refills, _is_below_floor(point, node), overshoot, reflects), moves


def _overshoot(point: Pointwise, node: Node, state: Scalars, rate: Array) -> _Overshoot:
    below, above = [], []
    for axis, x in zip(node.axes, state, strict=True):
        counts = (rate > 0) & ~point.stopped(state) & axis.has_edges
        below.append(jnp.where(counts, rate * jnp.maximum(axis.first - x, 0), 0))
        above.append(jnp.where(counts, rate * jnp.maximum(x - axis.last, 0), 0))
    return _Overshoot(tuple(below), tuple(above))


def _next_year(node: Node, local: Local, u: Scalars) -> tuple[Array, _Overshoot]:
    """The chance of landing on an artificial edge or beyond it, and how far beyond."""
    point, scheme = local.point, local.scheme
    assert isinstance(scheme, Quadrature)
    declared = point.problem.state_floor()
    floors = jnp.broadcast_to(jnp.asarray(0 if declared is None else declared), point.states)

    def landed(state: Scalars, weight: Array) -> tuple[Array, _Overshoot]:
        is_pressed = jnp.asarray(False)
        for axis, x, floor in zip(node.axes, state, floors, strict=True):
            if axis.has_edges:
                low, _, fraction = axis.locate(x)
                is_pressed |= (low == axis.size - 2) & (fraction > 1 - _ON_EDGE)
                is_natural = (axis.first == floor) | (axis.first == 0)
                is_pressed |= (low == 0) & (fraction < _ON_EDGE) & ~is_natural
        is_pressed &= ~point.next_year.stopped(state)
        return weight * is_pressed, _overshoot(point.next_year, node, state, weight)

    each = next_year(point, scheme._points(point), node.state, u, landed)
    return jax.tree.map(jnp.sum, each)


def _by_drift(node: Node, local: Local, u: Scalars) -> tuple[Array, Array]:
    """Whether the drift presses on an edge, and whether it refills what noise has emptied."""
    point, x = local.point, node.state
    pressed = refills = jnp.asarray(False)
    drifts = zip(point.drift(x, u), point.drift(x, point.idle(x)), strict=True)
    for axis, (drift, unfished) in enumerate(drifts):
        if node.axes[axis].is_discrete:
            continue
        is_hard = on_hard_floor(point, node)[axis]
        still = _STILL * node.gap_above[axis] * point.effective_discount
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
    return pressed, refills


def _is_below_floor(point: Pointwise, node: Node) -> Array:
    if (floor := point.problem.state_floor()) is None:
        return jnp.asarray(False)
    depth = jnp.broadcast_to(jnp.asarray(floor), point.states) - jnp.stack(node.state)
    return (depth > _ON_FLOOR * jnp.stack(node.gap_above)).any()


@numpy_unless_traced
def _marks(
    xp: ModuleType,
    grid: Grid,
    diffusion: tuple[Jump, ...],
    value: Array,
    whole: Array,
    rate: Array,
    found: _AtNode,
) -> Array:
    """Each node's mark, times the `rate`."""
    marks = rate * (found.pressed + _REFILLED * found.refills).astype(value.dtype)
    if not diffusion and found.overshoot is None:
        return marks
    moved = xp.zeros_like(value)
    for axis in set(grid.continuous) - set(grid.periodic):
        lifted = cut = xp.zeros_like(value)
        if diffusion:
            push = _push(xp, grid.axes[axis], axis, diffusion, value)
            push = push if found.reflects is None else push * found.reflects[axis]
            lifted, cut = xp.maximum(push, 0), xp.maximum(-push, 0)
        if found.overshoot is not None:
            lifted, cut = lifted + found.overshoot.below[axis], cut + found.overshoot.above[axis]
        at_floor, at_ceiling = _slopes_inside(xp, grid.axes[axis], axis, value)
        moved += lifted * at_floor + cut * at_ceiling
    typical = xp.median(abs(whole))
    marks += _REFLECTED * moved / xp.where(typical > 0, typical, abs(whole).max() + 1)
    # Each node is solved on its own scale, so marks that are only rounding would take all the work.
    return xp.where(marks < _FAINT * rate, 0, marks)


def _push(xp: ModuleType, nodes: Array, axis: int, noise: tuple[Jump, ...], value: Array) -> Array:
    """The mean of the jumps along an axis. It is zero unless an edge has cut one short."""
    x = xp.broadcast_to(laid_along(nodes, axis, value.ndim), value.shape)
    return sum((rate * (x.ravel()[target] - x) for target, rate in noise), xp.zeros_like(value))


def _slopes_inside(xp: ModuleType, nodes: Array, axis: int, value: Array) -> tuple[Array, Array]:
    """How steep the value is near the floor and the ceiling of an axis."""
    inner, last = max(round(_INSIDE * (len(nodes) - 1)), 1), len(nodes) - 1

    def slope(edge: int, inside: int) -> Array:
        rise = xp.take(value, np.array([edge]), axis) - xp.take(value, np.array([inside]), axis)
        return abs(rise / (nodes[edge] - nodes[inside]))

    return slope(0, inner), slope(last, last - inner)


def unpaid(noise: Noise) -> Noise:
    """The noise, with nothing paid on stopping."""
    if noise.income is None:
        return noise
    return dataclasses.replace(noise, income=0 * plain(noise.income))


def discounted(equation: Equation, noise: Noise, flows: Flows, guess: Array | None = None) -> Array:
    """The value of `flows`, by the program that policy iteration has already compiled."""
    dtype, sharding = flows.reward.dtype, equation.sharding
    most = _CORRECTIONS_OF_ONE_STATE if flows.reward.ndim == 1 else _CORRECTIONS
    limits = Limits(as_array(_TOL, dtype), as_array(most, np.int32))
    evaluate = evaluator(equation, noise, limits)
    one, yes = as_array(1, dtype), as_array(True, bool)

    def correct(now: Evaluation) -> Evaluation:
        value, status = evaluate(flows, *now, Accuracy(one, one, yes, yes, one))
        return Evaluation(value, Status(*map(plain, status)))

    zero = placed(array_module(flows).zeros(flows.reward.shape, dtype), sharding)
    first = Evaluation(zero if guess is None else guess, first_status(dtype))
    return repeat(correct, first, lambda now: now.status.done).value
