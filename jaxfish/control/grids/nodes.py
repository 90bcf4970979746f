"""Run a function of one node over a whole grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid, strides
from jaxfish.control.grids.interpolation import take
from jaxfish.core.model import Scalars

_CPU_CHUNK = 2**10  # stays in the cache, and few nodes wait for a chunk's slowest search
_ACCELERATOR_CHUNK = 2**22


class Node(NamedTuple):
    """One node, with an entry per axis. A gap off the grid repeats the one inside."""

    position: Scalars
    state: Scalars
    gap_below: Scalars
    gap_above: Scalars
    on_floor: Scalars
    on_ceiling: Scalars


def node_at(grid: Grid, position: Scalars) -> Node:
    per_axis = []
    for number, (axis, index) in enumerate(zip(grid.axes, position, strict=True)):
        axis, last = jnp.asarray(axis), len(axis) - 1
        if grid._even[number]:
            below = above = (axis[-1] - axis[0]) / last
            state = axis[0] + index.astype(axis.dtype) * above  # a lookup is slow, and not local
        else:
            gaps = jnp.diff(axis)
            below = take(gaps, jnp.maximum(index - 1, 0))
            above = take(gaps, jnp.minimum(index, last - 1))
            state = take(axis, index)
        ends = [(index == end) & (number not in grid.periodic) for end in (0, last)]
        per_axis.append((index, state, below, above, *ends))
    return Node(*zip(*per_axis, strict=True))


def shifted(values: Array, axis: int, step: int, wraps: bool) -> Array:
    """The value `step` nodes along an axis from each node; zero off the grid."""
    if wraps:
        return jnp.roll(values, -step, axis)
    padding = [(-step, step, 0) if i == axis else (0, 0, 0) for i in range(values.ndim)]
    return lax.pad(values, jnp.zeros((), values.dtype), padding)


def over_nodes(function: Callable[..., Any], grid: Grid, *tables: Any, whole: bool = False) -> Any:
    """`function(node, *its entries of tables)` at every node, as arrays shaped like the grid.

    Nodes go in chunks, which bounds the memory, unless `whole`: a sharded grid keeps its shape.
    """

    def one(position: Scalars, *entries: Any) -> Any:
        return function(node_at(grid, position), *entries)

    if whole:
        mapped = one
        for _ in grid.shape:
            mapped = jax.vmap(mapped)
        index = tuple(lax.broadcasted_iota(jnp.int32, grid.shape, i) for i in range(grid.ndim))
        return mapped(index, *tables)

    most = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    # Grids that share a length of chunk share their compiled kernels.
    length = min(most, grid.size)
    chunks = -(-grid.size // length)

    def split(table: Array) -> Array:
        flat = table.ravel()
        repeats = jnp.broadcast_to(flat[-1], chunks * length - grid.size)
        return jnp.concatenate([flat, repeats]).reshape(chunks, length)

    def chunk(inputs: Any) -> Any:
        start, entries = inputs
        flat = jnp.minimum(start + jnp.arange(length, dtype=jnp.int32), grid.size - 1)
        position = tuple(
            lax.rem(lax.div(flat, jnp.int32(stride)), jnp.int32(count))
            for stride, count in zip(strides(grid.shape), grid.shape, strict=True)
        )
        return jax.vmap(one)(position, *entries)

    starts = length * jnp.arange(chunks, dtype=jnp.int32)
    inputs = starts, jax.tree.map(split, tables)
    results = lax.map(jax.checkpoint(chunk, prevent_cse=False), inputs)
    return jax.tree.map(lambda r: r.ravel()[: grid.size].reshape(grid.shape), results)
