"""Run a function of one node over a whole grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.control.grid import Grid, strides
from jaxfish.control.interpolation import take
from jaxfish.control.problem import Scalars

_CPU_CHUNK = 2**14  # the temporaries of this many nodes stay in the cache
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
        else:
            gaps = jnp.diff(axis)
            below = take(gaps, jnp.maximum(index - 1, 0))
            above = take(gaps, jnp.minimum(index, last - 1))
        ends = [(index == end) & (number not in grid.periodic) for end in (0, last)]
        per_axis.append((index, take(axis, index), below, above, *ends))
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
    chunks = -(-grid.size // most)
    length = -(-grid.size // chunks)
    tables = jax.tree.map(jnp.ravel, tables)

    @jax.jit
    def chunk(start: Array) -> Any:
        flat = start + jnp.arange(length, dtype=jnp.int32)
        position = tuple(
            lax.rem(lax.div(flat, jnp.int32(stride)), jnp.int32(count))
            for stride, count in zip(strides(grid.shape), grid.shape, strict=True)
        )
        entries = jax.tree.map(lambda t: lax.dynamic_slice_in_dim(t, start, length), tables)
        return jax.vmap(one)(position, *entries)

    def store(results: Any, start: Array) -> tuple[Any, None]:
        def put(result: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(result, part, start, 0)

        return jax.tree.map(put, results, jax.checkpoint(chunk, prevent_cse=False)(start)), None

    # The last chunk overlaps the one before, so that none needs padding.
    starts = jnp.minimum(length * jnp.arange(chunks, dtype=jnp.int32), grid.size - length)
    shapes = jax.eval_shape(chunk, starts[0])
    empty = jax.tree.map(lambda s: jnp.zeros((grid.size, *s.shape[1:]), s.dtype), shapes)
    results, _ = lax.scan(store, empty, starts)
    return jax.tree.map(lambda r: r.reshape(grid.shape + r.shape[1:]), results)
