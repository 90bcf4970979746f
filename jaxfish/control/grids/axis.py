"""One axis of a grid, in a form that compiled code can use without knowing its length."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.core.model import as_array

_LEAST_TABLE = 2**10  # uneven axes of up to this many nodes share their compiled code


class Cell(NamedTuple):
    """The nodes on either side of a point along one axis, and how far between them it lies."""

    low: Array
    high: Array
    fraction: Array


class Axis(NamedTuple):
    """An even axis is known by its ends. An uneven one has a table of `nodes` as well."""

    first: Array
    last: Array
    size: Array | int
    nodes: Array | None
    wraps: bool

    def at(self, index: Array) -> Array:
        if self.nodes is not None:
            return take(self.nodes, index)
        return self.first + index.astype(self.first.dtype) * self._spacing()

    def gaps(self, index: Array) -> tuple[Array, Array]:
        """The distances to the nodes below and above. A gap off the grid repeats the one inside."""
        if self.nodes is None:
            return self._spacing(), self._spacing()
        gaps = jnp.diff(self.nodes)
        return take(gaps, jnp.maximum(index - 1, 0)), take(gaps, jnp.minimum(index, self.size - 2))

    def locate(self, x: Array, nudge: ArrayLike = 0.0) -> Cell:
        """The cell that holds `x + nudge`, with the fraction for `x`. Clamps to the ends."""
        if self.nodes is None:
            scale = self._cells() / (self.last - self.first)
            whole = jnp.floor((x + nudge - self.first) * scale)
            if not self.wraps:
                whole = jnp.clip(whole, 0, self._cells() - 1)
            low, fraction = whole.astype(jnp.int32), (x - self.first) * scale - whole
            if self.wraps:
                return Cell(low % self.size, (low + 1) % self.size, fraction)
        else:
            found = jnp.searchsorted(self.nodes, x + nudge, side="right", method="scan_unrolled")
            low = jnp.clip(found.astype(jnp.int32) - 1, 0, self.size - 2)
            fraction = (x - self.at(low)) / (self.at(low + 1) - self.at(low))
        # `clip` would halve the derivative at a node.
        fraction = jnp.where(x + nudge > self.last, 1, fraction)
        return Cell(low, low + 1, jnp.where(x + nudge < self.first, 0, fraction))

    def of_any_length(self) -> "Axis":
        """The same axis, with its length in no array's shape."""
        nodes = self.nodes
        if nodes is not None:
            length = max(_LEAST_TABLE, 2 ** (len(nodes) - 1).bit_length())
            nodes = nodes[np.minimum(np.arange(length), len(nodes) - 1)]
        return self._replace(size=as_array(self.size, np.int32), nodes=nodes)

    def _cells(self) -> Array:
        return jnp.asarray(self.size - 1, self.first.dtype)

    def _spacing(self) -> Array:
        return (self.last - self.first) / self._cells()


def axis_of(grid: Grid, number: int, dtype: DTypeLike | None = None) -> Axis:
    nodes = grid.plain_axis(number)
    nodes = nodes if dtype is None else nodes.astype(dtype)
    table = None if grid._even[number] else nodes
    return Axis(nodes[0], nodes[-1], len(nodes), table, number in grid.periodic)


def strides(shape: Sequence) -> tuple:
    """How far apart neighbours along each axis lie in a flattened array."""
    found = [1]
    for size in shape[:0:-1]:
        found.insert(0, size * found[0])
    return tuple(found)


def take(array: Array, index: Array) -> Array:
    """`array[index]` for indices known to be in range, without the cost of checking."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
