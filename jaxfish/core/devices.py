"""Work in batches, spread over devices and machines with JAX's own sharding."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jaxfish.core import progress
from jaxfish.core.errors import require_count
from jaxfish.core.jit.programs import program, rehearse, runs_now, split
from jaxfish.core.jit.tracing import is_transformed
from jaxfish.core.settings import settings
from jaxfish.core.threads import in_threads, thread_count

# Batches keep their full length, and so their program, if that adds at most this share of work.
_MOST_PADDING = 1 / 8


def sharded_over(devices: Sequence[jax.Device] | None) -> NamedSharding | None:
    """The sharding that splits an array's first axis over `devices`."""
    if devices is None:
        return None
    if len(devices) == 0:
        raise ValueError("devices is empty: pass jax.devices(), or None for the default device.")
    return NamedSharding(Mesh(np.array(devices), ("device",)), PartitionSpec("device"))


def vmap_over(function: Callable[..., PyTree], sharding: NamedSharding | None) -> Callable:
    """`jax.vmap(function)`, with an equal share of the first axis on each device."""
    if sharding is None:
        return jax.vmap(function)
    spec = sharding.spec
    return jax.shard_map(
        jax.vmap(function), mesh=sharding.mesh, in_specs=spec, out_specs=spec, check_vma=False
    )


def unsharded(tree: PyTree) -> PyTree:
    """`tree` with JAX arrays that belong to no mesh, so that sharded code may close over them."""

    def loose(array: Array) -> Array | np.ndarray:
        on_mesh = isinstance(getattr(array, "sharding", None), NamedSharding)
        return np.asarray(array) if on_mesh and _fits_numpy(array) else array

    structure, arrays = split(tree)
    return structure.filled(jax.device_put(list(map(loose, arrays))))


def batch_indices(
    count: int, most: int, sharding: NamedSharding | None
) -> Int[np.ndarray, "batch item"]:
    """Rows of at most `most` indices that cover range(count), as many rows for each device.

    Rows are equally long, so the last indices may run past `count`.
    """
    devices = device_count(sharding)
    batches, length = devices * -(-count // (most * devices)), batch_length(count, most, devices)
    return np.arange(batches * length, dtype=np.int32).reshape(batches, length)


def batch_length(count: int, most: int, workers: int = 1) -> int:
    """The length of equal batches that cover `count` items, as many for each worker."""
    batches = workers * -(-count // (most * workers))
    return most if batches * most <= (1 + _MOST_PADDING) * count else -(-count // batches)


def run_batches(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    batches: PyTree,
    sharding: NamedSharding | None,
    name: str,
) -> PyTree:
    """`function(shared, batch)` for each row of `batches`, stacked on a new first axis.

    Where it can, a Python loop runs one program for each row, reports as the task `name`, and
    gives NumPy arrays. The number of rows then compiles nothing, and Ctrl-C stops the work.
    A CPU runs the rows side by side.
    """
    if not runs_now(shared, batches) or jax.process_count() > 1:
        return map_batches(function, shared, batches, sharding)
    total, devices = len(jax.tree.leaves(batches)[0]), device_count(sharding)

    def arguments(first: int) -> tuple:
        return function, shared, _rows(batches, slice(first, first + devices)), sharding

    def run(first: int) -> PyTree:
        return jax.block_until_ready(map_batches(*arguments(first)))

    ways = min(total, workers(sharding))
    in_parallel = ways > devices and _suits_threads(*arguments(0))
    parts = []
    with progress.task(name) as advance:
        for start in range(0, total, ways):
            firsts = range(start, min(start + ways, total), devices)
            for part in (in_threads if in_parallel else map)(run, firsts):
                parts.append(part)
                advance(len(parts) * devices / total, f"batch {len(parts) * devices} of {total}")
    return concatenated(parts)


def workers(sharding: NamedSharding | None) -> int:
    """How many batches Python has in progress at once: one for each device, or else each core."""
    has_threads = sharding is None and settings().threads and not is_transformed()
    return thread_count() if has_threads else device_count(sharding)


def _suits_threads(*arguments: PyTree) -> bool:
    """Start compiling the program, once for all threads, unless it must not run in several.

    An FFT waits for XLA's own threads, and two at once can wait for each other for ever.
    """
    rehearse(map_batches, *arguments)
    return not map_batches.uses("fft", *arguments)


@program
def map_batches(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    batches: PyTree,
    sharding: NamedSharding | None,
) -> PyTree:
    """`run_batches` as a single program."""

    structure, arrays = split(shared)

    def in_turn(arrays: list, share: PyTree) -> PyTree:
        return jax.lax.map(lambda batch: function(structure.filled(arrays), batch), share)

    if sharding is None:
        return in_turn(arrays, batches)
    # An array that is already on the devices must come in as an argument, and not by a closure.
    spec, whole = sharding.spec, PartitionSpec()
    results = jax.shard_map(
        in_turn, mesh=sharding.mesh, in_specs=(whole, spec), out_specs=spec, check_vma=False
    )(arrays, batches)
    # Every process gets the whole result, so that each can read it.
    return jax.lax.with_sharding_constraint(results, NamedSharding(sharding.mesh, whole))


def concatenated(parts: Sequence[PyTree], axis: int = 0) -> PyTree:
    """Like trees joined along an axis, in NumPy where that can hold them."""

    def join(*arrays: Array) -> Array | np.ndarray:
        return (np if all(map(_fits_numpy, arrays)) else jnp).concatenate(arrays, axis)

    return jax.tree.map(join, *parts)


def joined(batches: PyTree, count: int) -> PyTree:
    """Results with a batch axis and an item axis, as JAX arrays of `count` items."""

    def items(result: Array) -> Array:
        flat = result.reshape(result.shape[0] * result.shape[1], *result.shape[2:])[:count]
        return jax.device_put(flat) if isinstance(flat, np.ndarray) else flat

    return jax.tree.map(items, batches)


def device_count(sharding: NamedSharding | None) -> int:
    return 1 if sharding is None else sharding.mesh.size


def _fits_numpy(array: Array | np.ndarray) -> bool:
    """Not so for random keys, nor for tracers, which a function may bring in by its closure."""
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return not is_key and not isinstance(array, jax.core.Tracer)


def _rows(tree: PyTree, index: slice | np.ndarray) -> PyTree:
    return jax.tree.map(lambda a: (np.asarray(a) if _fits_numpy(a) else a)[index], tree)


def sweep(
    function: Callable[[PyTree], PyTree],
    cases: PyTree,
    *,
    batch_size: int = 1024,
    devices: Sequence[jax.Device] | None = None,
) -> PyTree:
    """`jax.vmap(function)(cases)`, in batches that bound the memory.

    Args:
        function: of one case. It must work under `jit` and `vmap`.
        cases: an array, or any pytree of arrays, each `(cases, ...)`.
        batch_size: the most cases in progress at once on each device or core.
        devices: share the batches among these, for example `jax.devices()`. Without them, a CPU
            has a batch in progress on each core.

    Returns:
        What `function` returns, with each array stacked to `(cases, ...)`.
    """
    cases = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else np.asarray(a), cases)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(cases)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError("Every array in cases needs the same first axis, of length 1 or more.")
    count, sharding = lengths.pop()[0], sharded_over(devices)
    indices = batch_indices(count, require_count("batch_size", batch_size), sharding)
    batches = _rows(cases, np.minimum(indices, count - 1))
    return joined(run_batches(_vmapped, function, batches, sharding, "Sweeping"), count)


def _vmapped(function: Callable[[PyTree], PyTree], cases: PyTree) -> PyTree:
    return jax.vmap(function)(cases)
