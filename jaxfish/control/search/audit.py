"""Whether the control that the search has settled on at a node can be trusted.

The search follows derivatives, which is sure only where the objective is concave and the drift is
monotone. The audit tests that against a spread of other controls. Each node tries only a few, but
they are different ones, and a doubt at any node has all of them scanned.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.control.search.box import Range, ranges
from jaxfish.control.search.hamiltonian import Hamiltonian, Parabola, parabola
from jaxfish.control.search.spread import scattered, spread_over
from jaxfish.core.model import Scalars

_ROUNDING = 1e3  # in units of eps × the terms compared; a user's formula may cancel inside
_SMALL_PEAK = 1e-3  # of the node's own flow of value: an interpolant's ripples are lower
_LARGE = 30  # units: a control that has no limit, and is past this, may be on its way to infinity
_LARGE_WITHOUT_UNIT = 1e9
_STRAIGHT = 0.01  # of the reward's slope: a curvature that changes it less will stop no control
_BLUR = 0.05  # of a control: the most that rounding in the value may move it
_VISIBLE = 1e-6  # of the reward's slope: less rounding than this hides only a true tie


class Audit(NamedTuple):
    """What is amiss at a node.

    Attributes:
        doubted: a better control may lie where the search does not look.
        unbounded: the best control is infinite.
        blurred: rounding in the value decides the control.
    """

    doubted: Array
    unbounded: Array
    blurred: Array


def audit(point: Pointwise, stencil: Stencil, u: Scalars, slack: Array, draws: Array) -> Audit:
    whole, no = ranges(point, stencil.node), jnp.asarray(False)
    found = Audit(no, no, no)
    if not point.structure.has_jvp:  # the controls come from the problem's own formula
        return found
    for group in point.structure.groups:
        objective = Hamiltonian(point, stencil, group)
        found = found._replace(doubted=found.doubted | _doubted(objective, whole, u, slack, draws))
        for j in group.controls:
            shape = _shape_along(objective, u, j)
            found = found._replace(
                unbounded=found.unbounded | _unbounded(objective, whole[j], u, j, shape),
                blurred=found.blurred | _blurred(stencil, whole[j], u[j], shape),
            )
    return found


def always_doubts(point: Pointwise, is_linear: bool) -> bool:
    """Whether the problem can stall the search in ways that no spread of controls would show.

    Lines through coupled controls jam at a kink that runs across them, as a joint limit's does.
    """
    structure = point.structure
    is_coupled = any(len(group.controls) > 1 for group in structure.groups)
    if structure.drift_is_affine:
        return is_coupled and not structure.is_smooth
    return is_coupled or not is_linear


def _doubted(
    objective: Hamiltonian, whole: list[Range], u: Scalars, slack: Array, draws: Array
) -> Array:
    point, stencil, controls = objective
    if always_doubts(point, stencil.is_linear):
        return jnp.asarray(True)

    def try_another(number: Array, doubted: Array) -> Array:
        index = sum(stencil.node.offsets) * draws + number
        own = [spread_over(whole[j], scattered(index, j, slack.dtype)) for j in controls.controls]
        other = replaced(u, controls.controls, own)
        doubted |= _is_not_concave(objective, u, other, slack)
        if not point.structure.drift_is_affine:
            doubted |= _drift_turns(objective, u, other)
        if not stencil.is_linear:
            flow = abs(objective.reward(u)) + point.problem.discount * abs(stencil.value)
            margin = _SMALL_PEAK * flow + objective.rounding(u, other)
            is_higher = objective(other) > objective(u) + margin
            doubted |= is_higher & (objective.through_floor(other) <= 0)
        return doubted

    return jax.lax.fori_loop(jnp.int32(0), draws, try_another, jnp.asarray(False))


def _is_not_concave(objective: Hamiltonian, u: Scalars, other: Scalars, slack: Array) -> Array:
    """Whether the objective bends upwards at `other`, or rises above a tangent at either point."""
    # The search takes one control's pieces in turn, so the kinks between them do not count.
    rising = objective.rising(other) if len(objective.group.controls) == 1 else None

    def gain(v: Scalars) -> Array:
        return objective.gain(v, rising) if objective.stencil.is_linear else 0 * v[0]

    parts = [
        _towards(part, *ends)
        for ends in ((u, other), (other, u))
        for part in (objective.reward, gain)
    ]
    here, there = (Parabola(*map(jnp.add, *pair)) for pair in (parts[:2], parts[2:]))
    size = sum(abs(part.level) for part in parts)

    def exceeds(excess: Array, slope: Array) -> Array:
        return excess > slack + _ROUNDING * jnp.finfo(slack.dtype).eps * (size + abs(slope))

    return (
        exceeds(there.level - here.level - here.slope, here.slope)
        | exceeds(here.level - there.level - there.slope, there.slope)
        | exceeds(there.curvature, there.slope)
    )


def _drift_turns(objective: Hamiltonian, u: Scalars, other: Scalars) -> Array:
    """Whether some drift starts off from either point the wrong way to reach the other."""
    turns = jnp.asarray(False)
    for axis in objective.group.states:
        here, there = (
            _towards(lambda v, axis=axis: objective.drift(v)[axis], *ends)
            for ends in ((u, other), (other, u))
        )
        way = jnp.sign(there.level - here.level)
        size = abs(here.level) + abs(there.level)
        rounding = _ROUNDING * jnp.finfo(size.dtype).eps * size
        turns |= (way * here.slope < -rounding) | (way * there.slope > rounding)
    return turns


def _towards(function: Callable[..., Array], start: Scalars, end: Scalars) -> Parabola:
    """`function` about `start`, on the line that is at `end` when its parameter is 1."""

    def on_line(t: Array) -> Array:
        return function(tuple(a + t * (b - a) for a, b in zip(start, end, strict=True)))

    return parabola(on_line, jnp.zeros_like(start[0]))


class _Shape(NamedTuple):
    """The objective along one control. `rate` is how fast that changes the cells crossed a year."""

    slope: Array
    curvature: Array
    reward_slope: Array
    rate: Array


def _shape_along(objective: Hamiltonian, u: Scalars, j: int) -> _Shape:
    rising, node = objective.rising(u), objective.stencil.node
    reward = parabola(lambda t: objective.reward(replaced(u, [j], [t])), u[j])
    gain = parabola(lambda t: objective.gain(replaced(u, [j], [t]), rising), u[j])
    slopes = objective.drift_jacobian(u)[:, objective.group.controls.index(j)]
    rate = sum(abs(slopes[i]) / node.gap_above[i] for i in objective.group.states)
    return _Shape(reward.slope + gain.slope, reward.curvature + gain.curvature, reward.slope, rate)


def _unbounded(objective: Hamiltonian, whole: Range, u: Scalars, j: int, shape: _Shape) -> Array:
    """In float32 a control stops short of infinity's stand-in, where rounding hides its gain."""
    low, high = (bound[j] for bound in objective.point.bounds(objective.stencil.node.state))
    size = abs(u[j] - whole.idle)
    is_free = jnp.isinf(jnp.where(u[j] > whole.idle, high, low))
    is_at_end = (u[j] <= whole.lower) | (u[j] >= whole.upper)
    is_large = size > jnp.where(whole.has_unit, _LARGE * whole.unit, _LARGE_WITHOUT_UNIT)
    is_straight = shape.curvature * size >= -_STRAIGHT * abs(shape.reward_slope)
    doubled = replaced(u, [j], [2 * u[j] - whole.idle])
    pays = objective(doubled) - objective(u) >= -objective.rounding(u, doubled)
    pays &= objective.through_floor(doubled) <= 0
    return is_free & is_large & (is_at_end | (is_straight & pays))


def _blurred(stencil: Stencil, whole: Range, u: Array, shape: _Shape) -> Array:
    """Whether rounding in the value's slope could free a held control, or move a free one far."""
    noise = jnp.finfo(u.dtype).eps * abs(stencil.value) * shape.rate
    size = jnp.where(u == whole.idle, whole.typical, abs(u - whole.idle))
    firmness = abs(shape.slope) + _BLUR * abs(shape.curvature) * size
    stake = abs(shape.reward_slope) + abs(shape.curvature) * size
    return (
        (whole.lower < whole.upper) & (noise > firmness) & (noise > _VISIBLE * stake) & (stake > 0)
    )
