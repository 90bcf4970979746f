"""Multilinear interpolation, and the functions of the state that it makes from tables."""

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxfish.control.grids.axis import Axis, Cell, axis_of, laid_along, strides
from jaxfish.control.grids.grid import Grid
from jaxfish.core.errors import fail_if, format_point, known, require_choice
from jaxfish.core.implicit import clipped
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import array_module, is_traced, on_device
from jaxfish.core.model import as_array
from jaxfish.core.settings import settings
from jaxfish.core.xla.fusion import once

Outside: TypeAlias = Literal["raise", "nan", "clamp"]

_EDGE_ROUNDING = 4  # in units of eps × the axis's size: a state this far off the grid is on it
_MOST_IN_NUMPY = 200_000  # states; for more, NumPy takes longer than compiling and running does


def locate(grid: Grid, axis: int, x: Array) -> Cell:
    """The cell that holds `x` along one axis. Clamps to the ends."""
    return axis_of(grid, axis, x.dtype).locate(x)


def locate_point(
    axes: Sequence[Axis], x: Sequence[Array], nudges: Sequence[Array] = ()
) -> list[Cell]:
    """The cell along every axis, with its nodes as offsets in the flattened grid."""
    cells = []
    for number, stride in enumerate(strides([axis.size for axis in axes])):
        low, high, fraction = axes[number].locate(x[number], nudges[number] if nudges else 0.0)
        cells.append(Cell(low * stride, high * stride, fraction))
    return cells


def blend(read: Callable[..., Array], cells: Sequence[Cell], offset: Array | int = 0) -> Array:
    """The multilinear interpolant of `read(flat index)`."""
    if not cells:
        return read(offset)
    cell, *others = cells
    low, high = (blend(read, others, offset + side) for side in (cell.low, cell.high))
    return (1 - cell.fraction) * low + cell.fraction * high


def corners(cells: Sequence[Cell], offset: Array, weight: Array) -> list[tuple[Array, Array]]:
    """The flat index of each corner, and its share of `weight`."""
    if not cells:
        return [(offset, weight)]
    low, high, fraction = cells[0]
    fraction = clipped(fraction, 0, 1)
    return [
        *corners(cells[1:], offset + low, weight * (1 - fraction)),
        *corners(cells[1:], offset + high, weight * fraction),
    ]


def resample(values: Array, source: Grid, target: Grid) -> Array:
    """Values at the nodes of `source`, interpolated to the nodes of `target`."""
    xp = array_module(values, source, target)
    values = xp.asarray(values)
    for axis in reversed(range(target.ndim)):  # the largest step then copies whole rows
        low, high, fraction = locate(source, axis, xp.asarray(target.axes[axis], values.dtype))
        fraction = laid_along(fraction, axis, values.ndim)
        below, above = (xp.take(values, side, axis, mode="clip") for side in (low, high))
        values = (1 - fraction) * below + fraction * above
    return values


def filled_outwards(table: Array, is_known: Array) -> Array:
    """`table`, where each node next to a known one, even across a corner, has that one's entry."""
    xp = array_module(table, is_known)
    for axis, size in enumerate(is_known.shape):
        before, were_known = table, is_known
        for step in (1, -1):
            index = np.clip(np.arange(size) + step, 0, size - 1)
            borrows = xp.take(were_known, index, axis) & ~is_known
            table = xp.where(borrows, xp.take(before, index, axis), table)
            is_known = is_known | borrows
    return table


def is_outside(grid: Grid, x: Sequence[Array]) -> Bool[Array, "..."]:
    """Whether a point is off the grid by more than rounding. NaN is."""
    xp = array_module(grid, x)
    inside = xp.asarray(True)
    for axis, entry in enumerate(x):
        if axis in grid.periodic:
            inside = inside & xp.isfinite(entry)
        elif axis in grid.discrete:
            inside = inside & ~axis_of(grid, axis, entry.dtype).is_off_nodes(entry)
        else:
            nodes = xp.asarray(grid.axes[axis], entry.dtype)
            margin = _EDGE_ROUNDING * jnp.finfo(entry.dtype).eps * (abs(nodes[0]) + abs(nodes[-1]))
            inside = inside & (entry >= nodes[0] - margin) & (entry <= nodes[-1] + margin)
    return ~inside


class GridFunction(eqx.Module):
    """A function of the state, interpolated multilinearly between the nodes of a grid.

    Attributes:
        grid: the nodes at which it is known.
        values: the function there: `grid.shape` for a value, or `(*grid.shape, controls)` for a
            policy.
    """

    grid: Grid
    values: Float[Array, "..."]

    def __hash__(self) -> int:
        return id(self)  # `jax.jit(solution.value)` needs a hash, and arrays have none

    def __call__(self, x: ArrayLike, *, outside: Outside = "raise") -> Float[Array, "..."]:
        """The function at one state, or at many.

        Args:
            x: the states, `(..., states)`.
            outside: for a state off the grid: "raise" an error, give "nan", or "clamp" the state to
                the nearest point on the grid.

        Returns:
            An array `(...)` for a value, or `(..., controls)` for a policy.
        """
        require_choice("outside", outside, ("raise", "nan", "clamp"))
        x = as_array(x, self.values.dtype)
        if x.shape[-1:] != (self.grid.ndim,):
            raise ValueError(f"States must have shape (..., {self.grid.ndim}), not {x.shape}.")
        is_small = settings().numpy_reads and x.size <= _MOST_IN_NUMPY * self.grid.ndim
        interpolated = _in_numpy if is_small and not is_traced(self, x) else _interpolated
        result, off = interpolated(self, x, np.bool_(outside == "nan"))
        if outside != "raise":
            return result

        def first() -> str:
            point = np.asarray(known(x))[np.asarray(off)][0]
            return f"The state is {format_point(point)}, on {self.grid!r}."

        place = "outside the grid" + (", or between its regimes" if self.grid.discrete else "")
        message = f"A state lies {place}: solve on a wider one, or pass outside='clamp'."
        return fail_if(result, off, message, detail=first)


def at_time(function: GridFunction, grid: Grid, time: Array) -> GridFunction:
    """A function of time and then of the states on `grid`, at one `time`."""
    xp = array_module(function, time)
    low, high, fraction = locate(function.grid, 0, xp.asarray(time))
    before, after = (xp.asarray(function.values)[row] for row in (low, high))
    table = xp.where(fraction == 0, before, (1 - fraction) * before + fraction * after)
    return GridFunction(grid, on_device(as_array(table, function.values.dtype)))


def at_point(function: GridFunction, x: Sequence[Array]) -> tuple[Array, ...]:
    """Each entry of the function at a point given entry by entry, clamped to the grid."""
    grid = function.grid
    cells = [locate(grid, axis, entry) for axis, entry in enumerate(x)]
    table = jnp.asarray(function.values).reshape(*grid.shape, -1)
    if grid.periodic:
        table = jnp.pad(table, [(0, axis in grid.periodic) for axis in range(table.ndim)], "wrap")
    corner = [cell.low for cell in cells] + [jnp.int32(0)]
    size = (2,) * grid.ndim + table.shape[-1:]
    block = jax.lax.dynamic_slice(table, corner, size, allow_negative_indices=False)
    fractions = [once(cell.fraction) for cell in cells]

    def entry(*index: int) -> Array:
        if len(index) > grid.ndim:
            return block[*index[1:], index[0]]
        share = fractions[len(index) - 1]
        return (1 - share) * entry(*index, 0) + share * entry(*index, 1)

    return tuple(once(entry(j)) for j in range(size[-1]))


@program
def _interpolated(function: GridFunction, x: Array, blank: np.bool_) -> tuple[Array, Array]:
    """The function at `x`, and which states are off the grid. With `blank` those give NaN."""

    def one(x: Array) -> tuple[Array, Array]:
        off = is_outside(function.grid, tuple(x))
        return jnp.where(blank & off, jnp.nan, jnp.stack(at_point(function, tuple(x)))), off

    result, off = jax.vmap(one)(x.reshape(-1, x.shape[-1]))
    shape = x.shape[:-1] + function.values.shape[function.grid.ndim :]
    return result.reshape(shape), off.reshape(x.shape[:-1])


def _in_numpy(function: GridFunction, x: Array, blank: np.bool_) -> tuple[Array, Array]:
    """`_interpolated` with nothing to compile, for whatever shapes the grid and `x` have."""
    grid, table = function.grid, np.asarray(function.values).reshape(function.grid.size, -1)
    axes = [axis_of(grid, number, x.dtype) for number in range(grid.ndim)]
    entries: tuple = tuple(np.asarray(x).reshape(-1, grid.ndim).T)

    def rows(nodes: Array) -> Array:
        return cast(Array, table.take(nodes, axis=0, mode="clip").T)

    with np.errstate(all="ignore"):  # a state of NaN is reported as off the grid
        off = is_outside(grid, entries)
        result = blend(rows, locate_point(axes, entries))
    shape = x.shape[:-1] + function.values.shape[grid.ndim :]
    result = as_array(np.where(blank & off, np.nan, result).T.reshape(shape), table.dtype)
    return on_device(result), off.reshape(x.shape[:-1])
