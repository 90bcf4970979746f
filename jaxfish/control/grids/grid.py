"""Rectangular grids over the state space."""

import copy
import math
from collections.abc import Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfish.core.errors import format_shape, known
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import is_traced
from jaxfish.core.memory import require_memory

_LEAST_BYTES_PER_NODE = 100  # of any solve: see `require_room`
_MOST_NODES = 2**30  # nodes are numbered in 32 bits, with room for padding
_MOST_LISTED = 6  # regimes in a grid's description
_EVEN_ROUNDING = 3e-7  # of an axis's size: an even axis stays even after a trip through float32
_EVEN_SHARE = 1e-3  # of a cell: the furthest that a node of an even axis may be from its place


class Grid(eqx.Module):
    """The product of one increasing axis per state. Axes need not be evenly spaced.

    Args:
        axes: for each state, two or more increasing nodes, in that state's unit.
        periodic: the numbers of the axes that wrap round, or True or False for each. Such an axis
            is evenly spaced, and leaves out the end of the period, which is its first node again.
        discrete: likewise, the axes of regimes. Such a state is always at one of its nodes.

    Attributes:
        axes: the nodes of each axis, `(nodes,)`.
        periodic: the numbers of the axes that wrap round.
        discrete: the numbers of the axes of regimes.
    """

    axes: tuple[Array, ...]
    periodic: tuple[int, ...] = eqx.field(static=True)
    discrete: tuple[int, ...] = eqx.field(static=True)
    _even: tuple[bool, ...] = eqx.field(static=True)

    def __init__(
        self,
        axes: Sequence[ArrayLike | Sequence[float]],
        periodic: Sequence[int] = (),
        discrete: Sequence[int] = (),
    ):
        if len(axes) == 0:
            raise ValueError("A grid needs at least one axis.")
        checked = [_checked_axis(axis, number) for number, axis in enumerate(axes)]
        self.axes = tuple(axis for axis, _ in checked)
        self._even = tuple(even for _, even in checked)
        self.periodic = _axis_numbers(periodic)
        for axis in self.periodic:
            if axis not in range(self.ndim) or not self._even[axis]:
                raise ValueError(f"periodic must list evenly spaced axes, and {axis} is not one.")
        self.discrete = _axis_numbers(discrete)
        for axis in self.discrete:
            if axis not in range(self.ndim) or axis in self.periodic:
                raise ValueError(
                    f"discrete must list axes that do not wrap, and {axis} is not one."
                )
        _require_room(self.shape)

    @classmethod
    def uniform(
        cls,
        lower: Sequence[ArrayLike],
        upper: Sequence[ArrayLike],
        shape: Sequence[int],
        periodic: Sequence[int] = (),
        discrete: Sequence[int] = (),
    ) -> "Grid":
        """A grid with evenly spaced axes.

        Args:
            lower: the first node of each axis.
            upper: the last node of each axis, or the end of its period.
            shape: the number of nodes on each axis.
            periodic: the axes that wrap round, as for `Grid`.
            discrete: the axes of regimes, as for `Grid`.

        Returns:
            The grid, with an axis for each entry of `shape`.
        """
        try:
            rows = list(zip(lower, upper, shape, strict=True))
        except (TypeError, ValueError):
            raise ValueError("lower, upper and shape must each list one entry per state.") from None
        if any(not isinstance(n, int | np.integer) or n < 2 for n in shape):
            raise ValueError(f"Each axis needs a whole number of nodes, 2 or more; got {shape}.")
        _require_room(shape)
        periodic = _axis_numbers(periodic)
        axes: list[ArrayLike] = []
        for axis, (low, high, nodes) in enumerate(rows):
            start, stop, closed = known(low), known(high), axis not in periodic
            if start is None or stop is None:
                axes.append(jnp.linspace(low, high, nodes, endpoint=closed))
            elif -np.inf < start < stop < np.inf:
                axes.append(np.linspace(float(start), float(stop), nodes, endpoint=closed))
            else:
                raise ValueError(f"An axis needs finite ends, lower < upper; got {low}, {high}.")
        return cls(axes, periodic, discrete)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes on each axis."""
        return tuple(axis.shape[-1] for axis in self.axes)

    @property
    def ndim(self) -> int:
        """The number of axes, which is the number of states."""
        return len(self.axes)

    @property
    def continuous(self) -> tuple[int, ...]:
        """The numbers of the axes that are not `discrete`."""
        return tuple(axis for axis in range(self.ndim) if axis not in self.discrete)

    @property
    def size(self) -> int:
        """The number of nodes in all."""
        return math.prod(self.shape)

    @property
    def lower(self) -> Float[Array, " state"]:
        """The first node of each axis, `(states,)`."""
        return _stacked([plain_axis(self, number)[0] for number in range(self.ndim)])

    @property
    def upper(self) -> Float[Array, " state"]:
        """The last node of each axis, or the end of its period, `(states,)`."""
        ends = []
        for number in range(self.ndim):
            axis = plain_axis(self, number)
            ends.append(axis[-1] + (axis[1] - axis[0]) * (number in self.periodic))
        return _stacked(ends)

    @property
    def nodes(self) -> Float[Array, "*shape state"]:
        """The state at every node, `(*shape, states)`."""
        return _mesh(self.axes)

    def __repr__(self) -> str:
        ends = [known(axis) for axis in self.axes]
        box = " × ".join(_span(axis, number in self.discrete) for number, axis in enumerate(ends))
        return f"Grid({format_shape(self.shape)} nodes on {box})"


def plain_axis(grid: Grid, number: int) -> Array:
    """An axis in NumPy, where work on it compiles nothing, unless it is being traced."""
    axis = grid.axes[number]
    return axis if is_traced(axis) else cast(Array, np.asarray(axis))


def _span(axis: np.ndarray | None, is_discrete: bool) -> str:
    if axis is None:
        return "[?]"
    if is_discrete and axis.size <= _MOST_LISTED:
        return "{" + ", ".join(f"{node:g}" for node in axis.ravel()) + "}"
    return f"[{axis.min():g}, {axis.max():g}]"


def _stacked(entries: list[Array]) -> Array:
    return jnp.stack(entries) if is_traced(entries) else jax.device_put(np.array(entries))


@program
def _mesh(axes: tuple[Array, ...]) -> Array:
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)


def _axis_numbers(listed: Sequence[int]) -> tuple[int, ...]:
    given = np.asarray(list(listed))
    numbers = np.flatnonzero(given) if given.dtype == bool else given
    return tuple(sorted({int(axis) for axis in numbers}))


def _checked_axis(given: Any, number: int) -> tuple[Any, bool]:
    """The axis as an array, and whether it is evenly spaced."""
    axis = known(given)
    if axis is None:
        return given, False
    if axis.ndim != 1 or axis.size < 2:
        raise ValueError(
            f"Axis {number} must be a list of 2 or more nodes, but has shape {axis.shape}. "
            "A grid of one state is Grid([axis])."
        )
    axis = axis.astype(float)
    if not np.isfinite(axis).all():
        raise ValueError(f"Axis {number} holds NaN or infinity.")
    steps = np.diff(axis)
    if (steps <= 0).any():
        at = int(np.argmax(steps <= 0))
        raise ValueError(
            f"Axis {number} must be sorted and strictly increasing, but {axis[at]:g} "
            f"is followed by {axis[at + 1]:g}."
        )
    even = np.linspace(axis[0], axis[-1], axis.size)
    off_line = abs(axis - even).max()
    allowed = min(_EVEN_ROUNDING * np.abs(axis).max(), _EVEN_SHARE * steps.min())
    return axis, bool(off_line <= allowed)


def _require_room(shape: Sequence[int]) -> None:
    nodes = math.prod(map(int, shape))
    what = f"A grid of {format_shape(shape)} nodes"
    require_memory(nodes * _LEAST_BYTES_PER_NODE, what, "use fewer nodes")
    if nodes > _MOST_NODES:
        raise ValueError(f"{what} is past the limit of {_MOST_NODES:,} nodes.")


def resized(grid: Grid, shape: Sequence[int]) -> Grid:
    """The same box with other node counts, each axis keeping its stretching or its regimes."""
    axes = []
    for number, nodes in enumerate(shape):
        axis, wraps = plain_axis(grid, number), number in grid.periodic
        nodes = len(axis) if number in grid.discrete else nodes
        position = np.linspace(0, len(axis) - (not wraps), nodes, endpoint=not wraps)
        cell = np.minimum(position.astype(int), len(axis) - 2)
        fraction = (position - cell).astype(axis.dtype)
        axes.append((1 - fraction) * axis[cell] + fraction * axis[cell + 1])
    return jax.tree.unflatten(jax.tree.structure(grid), axes)


def with_time(grid: Grid, times: Array, is_yearly: bool = False) -> Grid:
    """The grid with evenly spaced `times` as a new first axis. Years are not interpolated."""
    whole = copy.copy(grid)
    fields = {
        "axes": (times, *grid.axes),
        "periodic": tuple(axis + 1 for axis in grid.periodic),
        "discrete": (0,) * is_yearly + tuple(axis + 1 for axis in grid.discrete),
        "_even": (True, *grid._even),
    }
    for name, value in fields.items():
        object.__setattr__(whole, name, value)
    return whole
