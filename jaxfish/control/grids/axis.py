"""One axis of a grid, in a form that compiled code can use without knowing its length."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid, plain_axis
from jaxfish.core.jit.tracing import array_module, is_traced
from jaxfish.core.model import as_array
from jaxfish.core.xla.fusion import once

_LEAST_TABLE = 2**10  # uneven axes of up to this many nodes share their compiled code
_AT_REGIME = 1e-4  # of the gap to the next one


class Cell(NamedTuple):
    """The nodes on either side of a point along one axis, and how far between them it lies."""

    low: Array
    high: Array
    fraction: Array


class Axis(NamedTuple):
    """An even axis is known by its ends. An uneven one has a table of `nodes` as well."""

    first: Array
    last: Array
    spacing: Array  # the mean
    size: Array | int
    nodes: Array | None
    wraps: bool
    is_discrete: bool

    @property
    def has_edges(self) -> bool:
        return not (self.wraps or self.is_discrete)

    def at(self, index: Array) -> Array:
        if self.nodes is not None:
            return take(self.nodes, index)
        return self.first + index.astype(self.first.dtype) * self.spacing

    def gaps(self, index: Array) -> tuple[Array, Array]:
        """The distances to the nodes below and above. A gap off the grid repeats the one inside."""
        if self.nodes is None:
            return self.spacing, self.spacing
        gaps = jnp.diff(self.nodes)
        return take(gaps, jnp.maximum(index - 1, 0)), take(gaps, jnp.minimum(index, self.size - 2))

    def locate(self, x: Array, nudge: ArrayLike = 0.0) -> Cell:
        """The cell that holds `x + nudge`, with the fraction for `x`. Clamps to the ends."""
        xp = array_module(self, x, nudge)
        if self.nodes is None:
            cells = xp.asarray(self.size - 1, self.first.dtype)
            scale = cells / (self.last - self.first)
            whole = xp.floor((x + nudge - self.first) * scale)
            if not self.wraps:
                whole = xp.clip(whole, 0, cells - 1)
            low, fraction = whole.astype(np.int32), (x - self.first) * scale - whole
            if self.wraps:
                return Cell(low % self.size, (low + 1) % self.size, fraction)
        else:
            unrolled = {"method": "scan_unrolled"} if xp is jnp else {}
            found = xp.searchsorted(self.nodes, x + nudge, side="right", **unrolled)
            found = once(found.astype(x.dtype)) if xp is jnp else found
            low = xp.clip(found.astype(np.int32) - 1, 0, self.size - 2)
            fraction = (x - self.at(low)) / (self.at(low + 1) - self.at(low))
        if self.is_discrete:
            fraction = xp.round(fraction)
        # `clip` would halve the derivative at a node.
        fraction = xp.where(x + nudge > self.last, 1, fraction)
        return Cell(low, low + 1, xp.where(x + nudge < self.first, 0, fraction))

    def nearest(self, x: Array) -> Array:
        """The position of the node that is closest to `x`."""
        low, high, fraction = self.locate(x)
        return self.at(jnp.where(fraction < 0.5, low, high))

    def is_off_nodes(self, x: Array) -> Array:
        """Whether `x` is none of a discrete axis's regimes, even allowing for rounding."""
        low, high, fraction = self.locate(x)
        below, above = self.at(low), self.at(high)
        return ~(abs(x - below - fraction * (above - below)) <= _AT_REGIME * (above - below))

    def of_any_length(self) -> "Axis":
        """The same axis, with its length in no array's shape."""
        nodes = self.nodes
        if nodes is not None:
            length = max(_LEAST_TABLE, 2 ** (len(nodes) - 1).bit_length())
            nodes = nodes[np.minimum(np.arange(length), len(nodes) - 1)]
        return self._replace(size=as_array(self.size, np.int32), nodes=nodes)


def axis_of(grid: Grid, number: int, dtype: DTypeLike | None = None) -> Axis:
    nodes = plain_axis(grid, number)
    nodes = nodes if dtype is None else nodes.astype(dtype)
    table = None if grid._even[number] else nodes
    spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    kind = number in grid.periodic, number in grid.discrete
    return Axis(nodes[0], nodes[-1], spacing, len(nodes), table, *kind)


def laid_along(entries: Array, axis: int, ndim: int) -> Array:
    """The `entries` of one axis, shaped to broadcast against a table over the grid."""
    return entries.reshape([-1 if i == axis else 1 for i in range(ndim)])


def strides(shape: Sequence) -> tuple:
    """How far apart neighbours along each axis lie in a flattened array."""
    found = [1]
    for size in shape[:0:-1]:
        found.insert(0, size * found[0])
    return tuple(found)


def take(array: Array, index: Array) -> Array:
    """`array[index]` for indices known to be in range, without the cost of checking."""
    if not is_traced(array, index):
        return as_array(np.take(np.asarray(array), index, axis=0, mode="clip"), array.dtype)
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
