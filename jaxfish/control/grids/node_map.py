"""Run a function of one node over a whole grid.

Nodes go in chunks, which bounds the memory. Inside a program, a compiled loop takes the chunks in
turn. Outside, on a CPU, Python hands batches of them to its threads. A batch has one size whatever
the grid, so the function is compiled once for all grids, and it runs on every core.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxfish.control.grids.axis import Axis, axis_of
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.nodes import node_at
from jaxfish.core.devices import batch_length
from jaxfish.core.jit.programs import brief_program, program, rehearsing, runs_now, wide_program
from jaxfish.core.jit.tracing import array_module, on_device
from jaxfish.core.model import Scalars
from jaxfish.core.settings import settings
from jaxfish.core.threads import in_threads, thread_count

_BATCH_CHUNKS = 64  # a call from Python then costs about a tenth of the work that it starts
_LEAST_SHARED = 16  # chunks; fewer are done before another thread would have woken
_ALIGNMENT = 64  # bytes; XLA reads a NumPy array that starts on such a boundary without a copy
_TABLE_LENGTHS = (2**20, 2**24, 2**27, 2**30)  # memory that is never written costs nothing


class _Task(NamedTuple):
    function: Callable[..., PyTree]
    axes: tuple[Axis, ...]
    shared: tuple

    def given(self, more: tuple) -> "_Task":
        return self._replace(shared=(*self.shared, *more))

    def at(self, position: Scalars, entries: tuple) -> PyTree:
        return self.function(node_at(self.axes, position), *self.shared, *entries)


class NodeMap:
    """`function(node, *fixed, *shared, *its entries of tables)` at every node of a grid.

    `function` closes over no array. With `whole` there are no chunks, as a sharded grid needs.
    """

    def __init__(
        self, function: Callable[..., PyTree], grid: Grid, fixed: tuple, whole: bool = False
    ):
        self.function, self.grid, self.fixed, self.whole = function, grid, fixed, whole
        self.shape, self.length = grid.shape, settings().chunk_nodes

    def __call__(self, shared: tuple = (), tables: tuple = ()) -> PyTree:
        """The results, shaped like the grid. Each call's arguments are shaped like the first's."""
        may_share = settings().threads and not self.whole
        if may_share and runs_now(self.grid, self.fixed, shared, tables):
            return self._in_threads(shared, tables)
        return self.rows(shared, tables)

    def at(self, nodes: Array, shared: tuple, tables: tuple, own: tuple) -> PyTree:
        """The results at some `nodes`, which may repeat. Its entries of `own` come first."""
        xp = array_module(nodes, tables)
        position = tuple(index.astype(np.int32) for index in xp.unravel_index(nodes, self.shape))
        # A flat index would make each device gather the whole of a sharded table.
        entries = jax.tree.map(lambda table: xp.asarray(table)[position], tables)
        return _at_positions(self.task.given(shared), position, (*own, *entries))

    def rows(self, shared: tuple = (), tables: tuple = ()) -> PyTree:
        """The same without batches, whose fixed size is too large if a result is a long row."""
        if self.whole:
            return _all_at_once(self.task.given(shared), tables, self.shape)
        length = batch_length(math.prod(self.shape), min(self.length, math.prod(self.shape)))
        return _in_turn(self.task.given(shared), tables, self.shape, length)

    @property
    def task(self) -> _Task:
        axes = (axis_of(self.grid, number).of_any_length() for number in range(len(self.shape)))
        return _Task(self.function, tuple(axes), self.fixed)

    @functools.cached_property
    def _batch(self) -> Callable[..., PyTree]:
        has_many = math.prod(self.shape) > _BATCH_CHUNKS * self.length
        return _batch.bound(on_device(self.task) if has_many else self.task, self.length)

    def _in_threads(self, shared: tuple, tables: tuple) -> PyTree:
        size, spans = math.prod(self.shape), _spans(math.prod(self.shape), self.length)
        flat = jax.tree.map(lambda table: np.asarray(table).reshape(-1), tables)

        def run(start: int, stop: int) -> PyTree:
            entries = jax.tree.map(lambda table: _rows(table, start, stop, self.length), flat)
            found = self._batch(np.array([start, stop], np.int32), shared, entries)
            return jax.tree.map(lambda rows: np.asarray(rows).reshape(-1)[: stop - start], found)

        if len(spans) == 1:
            return jax.tree.map(lambda result: result.reshape(self.shape), run(0, size))

        # An empty batch compiles the program in this thread, and shows what it returns.
        empty = run(0, 0)
        if rehearsing():
            return jax.tree.map(lambda result: np.zeros(self.shape, result.dtype), empty)
        results = jax.tree.map(lambda result: _empty(size, result.dtype), empty)

        def fill(span: tuple[int, int]) -> None:
            found = run(*span)
            for result, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
                result[slice(*span)] = part

        list(in_threads(fill, spans))
        return jax.tree.map(lambda result: result.reshape(self.shape), results)


def of_any_length(table: Array) -> Array:
    """A flat table that all nodes share, padded so that its length does not give the grid away."""
    if not (settings().threads and runs_now(table)):
        return table
    length = next(length for length in _TABLE_LENGTHS if length >= table.size)
    padded = _empty(length, table.dtype)
    padded[: table.size] = table
    return jax.device_put(padded)


def _all_at_once(task: _Task, tables: tuple, shape: tuple[int, ...]) -> PyTree:
    mapped = task.at
    for _ in shape:
        mapped = jax.vmap(mapped)
    position = tuple(lax.broadcasted_iota(jnp.int32, shape, axis) for axis in range(len(shape)))
    return mapped(position, tables)


@brief_program
def _at_positions(task: _Task, position: Scalars, entries: tuple) -> PyTree:
    return jax.vmap(task.at)(position, entries)


@program
def _chunk(task: _Task, start: Array, entries: tuple, length: int) -> PyTree:
    """The nodes from flat index `start` on. Those past the end of the grid repeat its last."""
    last = math.prod(axis.size for axis in task.axes) - 1
    rest = jnp.minimum(start + jnp.arange(length, dtype=jnp.int32), last)
    position: list[Array] = []
    for axis in task.axes[:0:-1]:
        quotient = lax.div(rest, jnp.asarray(axis.size))
        position.insert(0, rest - quotient * axis.size)
        rest = quotient
    return jax.vmap(task.at)((rest, *position), entries)


@program
def _in_turn(task: _Task, tables: tuple, shape: tuple[int, ...], length: int) -> PyTree:
    size = math.prod(shape)
    chunks = -(-size // length)

    def split(table: Array) -> Array:
        flat = table.ravel()
        repeats = jnp.broadcast_to(flat[-1], chunks * length - size)
        return jnp.concatenate([flat, repeats]).reshape(chunks, length)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def chunk(inputs: tuple[Array, tuple]) -> PyTree:
        start, entries = inputs
        return _chunk(task, start, entries, length)

    def joined(result: Array) -> Array:
        own = result.shape[2:]
        return result.reshape(-1, *own)[:size].reshape(shape + own)

    starts = length * jnp.arange(chunks, dtype=jnp.int32)
    return jax.tree.map(joined, lax.map(chunk, (starts, jax.tree.map(split, tables))))


@wide_program
def _batch(task: _Task, length: int, span: Array, shared: tuple, entries: tuple) -> PyTree:
    """The nodes from flat index `span[0]` up to `span[1]`, at the front of arrays of fixed size."""

    def chunk(offset: Array) -> PyTree:
        own = jax.tree.map(lambda table: table[offset // length], entries)
        return _chunk(task.given(shared), span[0] + offset, own, length)

    def fill(number: Array, results: PyTree) -> PyTree:
        write = functools.partial(lax.dynamic_update_index_in_dim, index=number, axis=0)
        return jax.tree.map(write, results, chunk(number * length))

    shapes = jax.eval_shape(chunk, span[0])
    empty = jax.tree.map(lambda one: jnp.empty((_BATCH_CHUNKS, length), one.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), (span[1] - span[0] + length - 1) // length, fill, empty)


def _spans(size: int, length: int) -> list[tuple[int, int]]:
    """The start and stop of each batch. They keep the threads equally busy."""
    chunks, threads = -(-size // length), thread_count()
    if chunks < _LEAST_SHARED:
        return [(0, size)]
    batches = threads * -(-chunks // (threads * _BATCH_CHUNKS))
    nodes = length * -(-chunks // batches)
    return [(start, min(start + nodes, size)) for start in range(0, size, nodes)]


def _rows(table: np.ndarray, start: int, stop: int, length: int) -> np.ndarray:
    """A batch's entries of a flat table, with a row for each chunk."""
    window = table[start : start + _BATCH_CHUNKS * length]
    if len(window) < _BATCH_CHUNKS * length:
        window = _empty(_BATCH_CHUNKS * length, table.dtype)
        window[: stop - start] = table[start:stop]
        window[stop - start : stop - start + length] = table[-1]
    return window.reshape(_BATCH_CHUNKS, length)


def _empty(size: int, dtype: DTypeLike) -> np.ndarray:
    width = np.dtype(dtype).itemsize
    memory = np.empty(size * width + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size * width].view(dtype)
