"""What makes the upwind chain second order: a correction to each step that undoes its error.

A step to the next node sees the value's slope, and also half a cell of its curvature. So it should
add a source of -curvature × width² / 2. The curvature is read from a first-order value and then
held fixed, which is deferred correction (Fox 1947).

A fixed source would dig a trough at the foot of a front, as the corrected front is narrower than
the one that it was read from. So where the value levels off, the step is made faster or slower
by as much instead. Its rate stays positive, so it makes no new peak or trough along a path.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfish.control.grids.axis import laid_along
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.nodes import Ending, Step
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import Scalars, as_array

_MOST_CHANGE = 0.5  # in a step's speed; a value that is monotone never asks for more
_TAIL = 2  # slope × third derivative / curvature² is 1 in an exponential tail; half of that counts
_STRAIGHT = 1e-6  # of the slope: a smaller change between cells tells nothing of its shape


class _Line(NamedTuple):
    """Tables over the grid, read along one axis. Cell i lies between nodes i and i + 1."""

    xp: ModuleType
    grid: Grid
    axis: int

    def ahead(self, table: Array, nodes: int) -> Array:
        return self.xp.roll(table, -nodes, self.axis)

    def laid_out(self, entries: Array) -> Array:
        return laid_along(entries, self.axis, self.grid.ndim)

    def widths(self) -> Array:
        """In units of the first cell, so that no square overflows float32."""
        widths = self.xp.diff(self.grid.axes[self.axis])
        widths = self.xp.ones_like(widths) if self.grid._even[self.axis] else widths / widths[0]
        return self.laid_out(self.xp.concatenate([widths, widths[-1:]]))

    def is_open(self, ending: Ending | None) -> Array:
        """Whether a cell is on the grid, and the problem goes on at both its ends."""
        size = self.grid.shape[self.axis]
        wraps = self.axis in self.grid.periodic
        cells = 0 if self.axis in self.grid.discrete else size - 1 + wraps
        is_open = self.laid_out(as_array(np.arange(size) < cells, bool))
        if ending is None:
            return is_open
        return is_open & (ending.alive > 0) & self.ahead(ending.alive > 0, 1)


class _Cells(NamedTuple):
    """The value over each cell: its slope, its curvature at either end, and if those are known."""

    slope: Array
    low: Array
    high: Array
    has_low: Array
    has_high: Array

    def curvature(self, xp: ModuleType) -> Array:
        """That which is nearer zero, or zero if they differ in sign (minmod). So a kink is skipped.

        Bolder limiters (van Leer's, Koren's) more than double the error of the three species.
        """
        low, high = self.low, self.high
        return xp.maximum(xp.minimum(low, high), xp.minimum(xp.maximum(low, high), 0))


def _cells(line: _Line, value: Array, ending: Ending | None) -> _Cells:
    xp, ahead, width, is_open = line.xp, line.ahead, line.widths(), line.is_open(ending)
    slope = (ahead(value, 1) - value) * (1 / width)
    is_known = is_open & ahead(is_open, -1)
    at_nodes = xp.where(is_known, (slope - ahead(slope, -1)) * (2 / (width + ahead(width, -1))), 0)
    # A cell at an edge has a curvature at one end only, and takes the next one for the other.
    low = xp.where(is_known, at_nodes, ahead(at_nodes, 2) * is_open)
    high = xp.where(ahead(is_known, 1), ahead(at_nodes, 1), ahead(at_nodes, -1) * is_open)
    return _Cells(slope, low, high, is_known, ahead(is_known, 1))


def steps_along(
    xp: ModuleType, grid: Grid, axis: int, value: Array, ending: Ending | None
) -> tuple[Step, Step]:
    """The correction to a step up, and to a step down, from each node."""
    line = _Line(xp, grid, axis)
    cells, width = _cells(line, value, ending), line.widths()
    error = cells.curvature(xp) * (width / 2)  # in the slope
    is_sloped = abs(error) < _MOST_CHANGE * abs(cells.slope)
    share = xp.where(is_sloped, error, 0) / xp.where(is_sloped, cells.slope, 1)
    share = xp.where(is_sloped, share, _MOST_CHANGE * xp.sign(error) * xp.sign(cells.slope))
    levelling = _levelling(line, cells, width)
    slower, source = levelling * share, (levelling - 1) * error * width
    return Step(1 - slower, source), Step(line.ahead(1 + slower, -1), line.ahead(source, -1))


def _levelling(line: _Line, cells: _Cells, width: Array) -> Array:
    """1 where the slope dies away, as at the foot of a front, and 0 where it heads through zero."""
    xp, low, high = line.xp, cells.low * width, cells.high * width
    is_bent = xp.minimum(abs(low), abs(high)) > _STRAIGHT * abs(cells.slope)
    low, high = xp.where(is_bent, low, 1), xp.where(is_bent, high, 1)
    inner = xp.where(is_bent, xp.clip(_TAIL * (cells.slope / low) * (1 - low / high), 0, 1), 0)
    # A cell at an edge is taken to be like its neighbour.
    at_edge = xp.where(cells.has_high, line.ahead(inner, 1), line.ahead(inner, -1))
    return xp.where(cells.has_low & cells.has_high, inner, at_edge)


@numpy_unless_traced
def steps_on(
    xp: ModuleType, grid: Grid, value: Array, ending: Ending | None
) -> tuple[tuple[Step, Step], ...]:
    return tuple(steps_along(xp, grid, axis, value, ending) for axis in range(grid.ndim))


@numpy_unless_traced
def bends_on(xp: ModuleType, grid: Grid, value: Array, ending: Ending | None) -> Scalars:
    return tuple(bend_along(xp, grid, axis, value, ending) for axis in range(grid.ndim))


def bend_along(xp: ModuleType, grid: Grid, axis: int, value: Array, ending: Ending | None) -> Array:
    """Half the limited curvature at each node, times the square of the cell above it."""
    line = _Line(xp, grid, axis)
    curvature, is_open = _cells(line, value, ending).curvature(xp), line.is_open(ending)
    mean = (curvature + line.ahead(curvature, -1)) * line.widths() ** 2
    return xp.where(is_open & line.ahead(is_open, -1), mean / 4, mean / 2)
