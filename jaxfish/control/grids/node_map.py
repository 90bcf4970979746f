"""Run a function of one node over a whole grid.

Nodes go in chunks, which bounds the memory. Inside a program, a compiled loop takes the chunks in
turn. Outside, on a CPU, Python hands batches of them to its threads. A batch has one size whatever
the grid, so the function is compiled once for all grids, and it runs on every core.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxfish.control.grids.axis import Axis, axis_of
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.nodes import node_at
from jaxfish.core.jit.programs import program, rehearsing, runs_now
from jaxfish.core.model import Scalars, as_array
from jaxfish.core.settings import settings

_BATCH_CHUNKS = 16  # a call from Python then costs about a twentieth of the work that it starts
_MOST_THREADS = 8  # past this they wait for the interpreter
_ALIGNMENT = 64  # bytes; XLA reads a NumPy array that starts on such a boundary without a copy
_TABLE_LENGTHS = (2**20, 2**24, 2**27, 2**30)  # memory that is never written costs nothing


class _Task(NamedTuple):
    function: Callable[..., PyTree]
    axes: tuple[Axis, ...]
    shared: tuple

    def at(self, position: Scalars, entries: tuple) -> PyTree:
        return self.function(node_at(self.axes, position), *self.shared, *entries)


def over_nodes(
    function: Callable[..., PyTree],
    grid: Grid,
    shared: tuple,
    tables: tuple = (),
    whole: bool = False,
) -> Any:
    """`function(node, *shared, *its entries of tables)` everywhere, as arrays shaped like the grid.

    `function` closes over no array. With `whole` there are no chunks, as a sharded grid needs.
    """
    axes = tuple(axis_of(grid, number).of_any_length() for number in range(grid.ndim))
    task = _Task(function, axes, shared)
    if whole:
        return _all_at_once(task, tables, grid.shape)
    if settings().threads and runs_now(task, tables):
        return _in_threads(task, tables, grid.shape)
    return _in_turn(task, tables, grid.shape, min(settings().chunk_nodes, grid.size))


def of_any_length(table: Array) -> Array:
    """A flat table that all nodes share, padded so that its length does not give the grid away."""
    if not (settings().threads and runs_now(table)):
        return table
    length = next(length for length in _TABLE_LENGTHS if length >= table.size)
    padded = _empty(length, table.dtype)
    if not rehearsing():
        padded[: table.size] = table
    return jax.device_put(padded)


def _all_at_once(task: _Task, tables: tuple, shape: tuple[int, ...]) -> PyTree:
    mapped = task.at
    for _ in shape:
        mapped = jax.vmap(mapped)
    position = tuple(lax.broadcasted_iota(jnp.int32, shape, axis) for axis in range(len(shape)))
    return mapped(position, tables)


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

    starts = length * jnp.arange(chunks, dtype=jnp.int32)
    results = lax.map(chunk, (starts, jax.tree.map(split, tables)))
    return jax.tree.map(lambda result: result.ravel()[:size].reshape(shape), results)


@program
def _batch(task: _Task, span: Array, entries: tuple, length: int) -> PyTree:
    """The nodes from flat index `span[0]` up to `span[1]`, at the front of arrays of fixed size."""

    def chunk(offset: Array) -> PyTree:
        own = jax.tree.map(lambda table: table[offset // length], entries)
        return _chunk(task, span[0] + offset, own, length)

    def fill(number: Array, results: PyTree) -> PyTree:
        write = functools.partial(lax.dynamic_update_index_in_dim, index=number, axis=0)
        return jax.tree.map(write, results, chunk(number * length))

    shapes = jax.eval_shape(chunk, span[0])
    empty = jax.tree.map(lambda one: jnp.empty((_BATCH_CHUNKS, length), one.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), (span[1] - span[0] + length - 1) // length, fill, empty)


def _in_threads(task: _Task, tables: tuple, shape: tuple[int, ...]) -> PyTree:
    size, length = math.prod(shape), settings().chunk_nodes
    if rehearsing():
        rows = functools.partial(_with_shape, (_BATCH_CHUNKS, length))
        results = _batch(task, as_array([0, 0], np.int32), jax.tree.map(rows, tables), length)
        return jax.tree.map(functools.partial(_with_shape, shape), results)
    flat = jax.tree.map(lambda table: np.asarray(table).reshape(-1), tables)

    def run(start: int, stop: int) -> PyTree:
        entries = jax.tree.map(lambda table: _rows(table, start, stop, length), flat)
        return _batch(task, as_array([start, stop], np.int32), entries, length)

    spans = _spans(size, length)
    if len(spans) == 1:
        return jax.tree.map(
            lambda rows: np.ravel(np.asarray(rows))[:size].reshape(shape), run(0, size)
        )

    # An empty batch compiles the program in this thread, and shows what it returns.
    results = jax.tree.map(lambda rows: _empty(size, rows.dtype), run(0, 0))
    in_float64, device = jax.enable_x64.value, jax.default_device.value

    def fill(span: tuple[int, int]) -> None:
        with jax.enable_x64(in_float64), jax.default_device(device):  # these belong to a thread
            found = run(*span)
        for result, rows in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            result[slice(*span)] = np.ravel(np.asarray(rows))[: span[1] - span[0]]

    list(_threads().map(fill, spans))
    return jax.tree.map(lambda result: result.reshape(shape), results)


def _spans(size: int, length: int) -> list[tuple[int, int]]:
    """The start and stop of each batch. They keep the threads equally busy."""
    chunks, threads = -(-size // length), _thread_count()
    if chunks < _BATCH_CHUNKS // 4:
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


def _with_shape(shape: tuple[int, ...], like: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, like.dtype)


def _thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_thread_count())
