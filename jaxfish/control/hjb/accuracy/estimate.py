"""The error of a solution, from the same problem on a coarser grid."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfish.control.grids.axis import laid_along
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import resample
from jaxfish.control.hjb.accuracy.rounds import Rounds
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import Scalar, Scalars

_ORDER_AT_FRONT = 0.5  # an upwind chain smears a jump over the root of the number of cells
_SMOOTH = 2  # a second difference of up to so many times its neighbours' is no kink


class Errors(NamedTuple):
    """The value minus the exact one, or the size of that; and the size of each control's error."""

    value: Array
    policy: Array


class _Pair(NamedTuple):
    """One table on one grid, before and after the correction."""

    first: Array
    second: Array


@numpy_unless_traced
def first_order_errors(
    xp: ModuleType, found: tuple[Array, Scalars], rough: tuple[Array, Scalars], refinement: Array
) -> Errors:
    """From the value and controls that were `found`, and a coarser grid's at the same nodes."""
    (value, control), (rough_value, rough_control) = found, rough
    policy = xp.stack([abs(a - b) for a, b in zip(rough_control, control, strict=True)], axis=-1)
    return Errors((rough_value - value) / (refinement - 1), policy / (refinement - 1))


@numpy_unless_traced
def second_order_errors(
    xp: ModuleType, found: Rounds, grid: Grid, rough: Rounds, coarse: Grid, refinement: Array
) -> Errors:
    """Sizes only: these include the error of interpolating, and the parts' signs may differ."""

    def pairs(rounds: Rounds) -> list[_Pair]:
        assert rounds.first is not None
        first, second = ((answer.value, *answer.control) for answer in (rounds.first, rounds.last))
        return list(map(_Pair, first, second))

    sizes = []
    for fine, wide in zip(pairs(found), pairs(rough), strict=True):
        sampled = _Pair(*(resample(table, grid, coarse) for table in fine))
        at_nodes = _at_nodes(xp, coarse, wide, sampled, refinement, _roughness(xp, grid))
        sizes.append(resample(at_nodes, coarse, grid) + _between_nodes(xp, grid, fine.second))
    return Errors(sizes[0], xp.stack(sizes[1:], axis=-1))


def _at_nodes(
    xp: ModuleType, coarse: Grid, wide: _Pair, fine: _Pair, refinement: Array, roughness: Scalar
) -> Array:
    """The size of the `fine` table's error, at the nodes of the `coarse` grid."""
    before, after = abs(wide.first - fine.first), abs(wide.second - fine.second)
    # The order is lower where the correction has done little to bring the two grids together.
    before, near = _largest_nearby(xp, coarse, before), _largest_nearby(xp, coarse, after)
    left = xp.where(near < before, near / xp.where(near < before, before, 1), 1)
    order = 2 - (2 - _ORDER_AT_FRONT) * left**2
    # Two grids can agree by chance. The part of the correction that is not first order is as large.
    correction = fine.first - fine.second
    beyond = abs((wide.first - wide.second) / refinement - correction) / (refinement - 1)
    return xp.maximum(after / (refinement**order - 1), beyond) + roughness * abs(correction)


def _roughness(xp: ModuleType, grid: Grid) -> Scalar:
    """The share of the first-order error that stays, where widths jump from cell to cell."""
    widths = [xp.diff(grid.axes[axis]) for axis in grid.continuous if grid.shape[axis] > 3]
    return sum((abs(xp.diff(width, 2)) / (4 * width[1:-1])).mean() for width in widths)


def _between_nodes(xp: ModuleType, grid: Grid, table: Array) -> Array:
    """How far a chord is off: an eighth of the second difference, or half of it at a kink."""
    total = xp.zeros_like(table)
    for axis in grid.continuous:
        size = abs(_second_difference(xp, grid, axis, table))
        smooth = _SMOOTH * xp.minimum(*_either_side(xp, grid, axis, size))
        total += size / 2 - 3 / 8 * xp.minimum(size, smooth)
    return total


def _second_difference(xp: ModuleType, grid: Grid, axis: int, table: Array) -> Array:
    """At an edge, that of the next node."""
    if axis in grid.periodic:
        return sum(_either_side(xp, grid, axis, table)) - 2 * table
    if (size := grid.shape[axis]) < 3:
        return xp.zeros_like(table)
    width = laid_along(xp.diff(grid.axes[axis]), axis, grid.ndim)
    span = xp.take(width, np.arange(size - 2), axis) + xp.take(width, np.arange(1, size - 1), axis)
    inner = xp.diff(xp.diff(table, axis=axis) / width, axis=axis) * (span / 2)
    return xp.take(inner, np.clip(np.arange(size) - 1, 0, size - 3), axis)


def _largest_nearby(xp: ModuleType, grid: Grid, table: Array) -> Array:
    for axis in grid.continuous:
        table = xp.maximum(table, xp.maximum(*_either_side(xp, grid, axis, table)))
    return table


def _either_side(xp: ModuleType, grid: Grid, axis: int, table: Array) -> list[Array]:
    """The entries at the next node up and down an axis. Off the grid, the node's own."""
    index, mode = np.arange(grid.shape[axis]), "wrap" if axis in grid.periodic else "clip"
    return [xp.take(table, index + step, axis, mode=mode) for step in (1, -1)]
