"""Where to look for a control: finite stand-ins for infinite bounds, and the control's own unit."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grids.nodes import Node
from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.core.implicit import with_slope
from jaxfish.core.model import Scalar, Scalars

_TRUST = 100  # how far one policy step may go towards an infinite bound, in the control's size
FURTHEST = 1e7  # units: a control this large takes the state across the grid as good as at once
_FURTHEST_WITHOUT_UNIT = 1e15  # its square is still a float32


class Range(NamedTuple):
    """All that one control may be at one node.

    Attributes:
        lower, upper: the bounds, or far stand-ins for them where they are infinite.
        idle: the allowed value that is nearest to zero.
        unit: how much of the control undoes the idle drift, and then takes a state across the grid
            in 1 / discount years. It is 1 unless the control `has_unit`.
    """

    lower: Array
    upper: Array
    idle: Array
    unit: Array
    has_unit: Array

    @property
    def typical(self) -> Array:
        """The unit, or the whole range if that is less."""
        return jnp.minimum(self.unit, self.upper - self.lower)


class Box(NamedTuple):
    """Finite bounds for one policy step, and a start inside them that is NaN if they cross."""

    lower: Scalars
    upper: Scalars
    start: Scalars


def ranges(point: Pointwise, node: Node, furthest: Scalar = FURTHEST) -> list[Range]:
    found, idle = [], point.idle(node.state)
    for j, (low, high) in enumerate(zip(*point.bounds(node.state), strict=True)):
        effect = _effect(point, node, idle, j)
        has_unit = effect > 0
        unit = 1 / jnp.where(has_unit, effect, 1)
        far = jnp.where(has_unit, furthest * (unit + abs(idle[j])), _FURTHEST_WITHOUT_UNIT)
        is_capped = has_unit & (furthest < FURTHEST)  # which holds for finite bounds too
        lower = jnp.where((low == -jnp.inf) | is_capped, jnp.maximum(idle[j] - far, low), low)
        upper = jnp.where((high == jnp.inf) | is_capped, jnp.minimum(idle[j] + far, high), high)
        found.append(Range(lower, upper, idle[j], unit, has_unit))
    return found


def feasible_box(point: Pointwise, node: Node, start: Scalars, furthest: Scalar) -> Box:
    """The trust region about `start`, for a control that may go `furthest` units from idle."""
    per_control, bounds = [], point.bounds(node.state)
    for low, high, whole, u in zip(*bounds, ranges(point, node, furthest), start, strict=True):
        u = jnp.where(low <= high, jnp.clip(u, whole.lower, whole.upper), jnp.nan)
        reach = _TRUST * (whole.unit + abs(u))
        lower = jnp.where(low == -jnp.inf, jnp.maximum(u - reach, whole.lower), whole.lower)
        upper = jnp.where(high == jnp.inf, jnp.minimum(u + reach, whole.upper), whole.upper)
        per_control.append((lower, upper, u))
    return Box(*zip(*per_control, strict=True))


def special_values(point: Pointwise, node: Node, u: Scalars, j: int, whole: Range) -> Array:
    """Idle, and where control `j` meets each switch: exactly so, if the switch is linear in it.

    A peak of no width lies at one of these, as where a fixed cost is paid for any control but 0.
    """
    if not point.structure.switches:
        return whole.idle[None]

    def switches(t: Array) -> Array:
        return jnp.stack(point.switches(node.state, replaced(u, [j], [t])))

    miss, slope = with_slope(switches, whole.idle)
    values = jnp.append(whole.idle, whole.idle - miss / slope)
    return jnp.clip(jnp.where(jnp.isfinite(values), values, whole.idle), whole.lower, whole.upper)


def _effect(point: Pointwise, node: Node, idle: Scalars, j: int) -> Array:
    """One over the unit of control `j`. It is zero if the drift does not show one."""
    none = jnp.zeros_like(idle[j])
    if not point.structure.drift_is_affine:
        return none
    drift, slopes = with_slope(lambda t: point.drift(node.state, replaced(idle, [j], [t])), idle[j])
    effects = [
        abs(slopes[i]) / (abs(drift[i]) + point.effective_discount * (axis.last - axis.first))
        for i, axis in enumerate(node.axes)
        if j in point.moved_by[i]
    ]
    return functools.reduce(jnp.maximum, effects, none)
