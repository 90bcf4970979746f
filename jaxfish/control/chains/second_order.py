"""What makes the upwind chain second order: payments that undo its leading error.

A step to the next node sees the value's slope, and also half a cell of its curvature. So each step
pays a toll of -curvature × width² / 2. The curvature is read from a first-order value and then held
fixed, which is deferred correction (Fox 1947). No rate changes, so the chain stays monotone.
"""

from types import ModuleType

import numpy as np
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.nodes import Ending
from jaxfish.core.jit.tracing import numpy_unless_traced


@numpy_unless_traced
def tolls_on(
    xp: ModuleType, grid: Grid, value: Array, ending: Ending | None
) -> tuple[tuple[Array, Array], ...]:
    """For each axis, the toll on a step up and on a step down from each node."""
    is_alive = None if ending is None else ending.alive > 0
    return tuple(tolls_along(xp, grid, axis, value, is_alive) for axis in range(grid.ndim))


def tolls_along(
    xp: ModuleType, grid: Grid, axis: int, value: Array, is_alive: Array | None
) -> tuple[Array, Array]:
    """A toll off the grid repeats the one inside."""
    if axis in grid.discrete:
        return xp.zeros_like(value), xp.zeros_like(value)
    size, wraps = grid.shape[axis], axis in grid.periodic

    def ahead(table: Array, nodes: int) -> Array:
        return xp.roll(table, -nodes, axis)

    def along_axis(entries: Array) -> Array:
        return entries.reshape([-1 if other == axis else 1 for other in range(value.ndim)])

    # In units of the first cell, so that no square overflows float32.
    widths = xp.diff(grid.axes[axis]).astype(value.dtype)
    widths = xp.ones_like(widths) if grid._even[axis] else widths / widths[0]
    above = along_axis(xp.concatenate([widths, widths[-1:]]))
    slope = (ahead(value, 1) - value) / above
    curvature = (slope - ahead(slope, -1)) * (2 / (above + ahead(above, -1)))

    index = along_axis(np.arange(size))
    is_known = wraps | ((index > 0) & (index < size - 1))
    if is_alive is not None:
        is_known = is_known & is_alive & ahead(is_alive, 1) & ahead(is_alive, -1)
    curvature = xp.where(is_known, curvature, 0)
    # A cell at an edge has a curvature at one end only, and takes the next one for the other.
    low = xp.where(is_known, curvature, ahead(curvature, 2))
    high = xp.where(ahead(is_known, 1), ahead(curvature, 1), ahead(curvature, -1))
    up = _minmod(xp, low, high) * (above * above / -2)
    down = ahead(up, -1)
    if wraps:
        return up, down
    return xp.where(index == size - 1, down, up), xp.where(index == 0, up, down)


def _minmod(xp: ModuleType, one: Array, other: Array) -> Array:
    """The one that is nearer zero, or zero if their signs differ. So a kink is not corrected.

    Bolder limiters (van Leer's, Koren's) more than double the error of the three species.
    """
    return xp.where(one * xp.sign(other) > 0, xp.where(abs(one) < abs(other), one, other), 0)
