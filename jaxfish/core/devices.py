"""Work in batches, spread over devices and machines with JAX's own sharding."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxfish.core.errors import require_count


def sharded_over(devices: Sequence[Any] | None) -> NamedSharding | None:
    """The sharding that splits an array's first axis over `devices`."""
    if devices is None:
        return None
    if len(devices) == 0:
        raise ValueError("devices is empty: pass jax.devices(), or None for the default device.")
    return NamedSharding(Mesh(np.array(devices), ("device",)), PartitionSpec("device"))


def over_batches(
    function: Callable[[Array], Any], count: int, most: int, sharding: NamedSharding | None
) -> Any:
    """`function(indices)` for batches that cover range(count), stacked on a new first axis.

    Batches are equally long, so the last indices may run past `count`.
    """
    devices = 1 if sharding is None else sharding.mesh.size
    batches = devices * -(-count // (most * devices))
    indices = jnp.arange(batches * -(-count // batches), dtype=jnp.int32).reshape(batches, -1)
    if sharding is None:
        return jax.lax.map(function, indices)
    split = sharding.spec
    results = jax.shard_map(
        lambda share: jax.lax.map(function, share),
        mesh=sharding.mesh,
        in_specs=split,
        out_specs=split,
        check_vma=False,
    )(indices)
    # Every process gets the whole result, so that each can read it.
    return jax.lax.with_sharding_constraint(results, NamedSharding(sharding.mesh, PartitionSpec()))


def joined(batches: Any, count: int) -> Any:
    """Results with a batch axis and an item axis, as `count` items."""
    return jax.tree.map(lambda r: r.reshape(r.shape[0] * r.shape[1], *r.shape[2:])[:count], batches)


def sweep(
    function: Callable[[Any], Any],
    cases: Any,
    *,
    batch_size: int = 1024,
    devices: Sequence[Any] | None = None,
) -> Any:
    """`jax.vmap(function)(cases)`, in batches that bound the memory, shared among `devices`."""
    cases = jax.tree.map(jnp.asarray, cases)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(cases)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError("Every array in cases needs the same first axis, of length 1 or more.")
    return _sweep(function, cases, require_count("batch_size", batch_size), sharded_over(devices))


@eqx.filter_jit
def _sweep(function: Any, cases: Any, batch_size: int, sharding: NamedSharding | None) -> Any:
    count = len(jax.tree.leaves(cases)[0])

    def batch(indices: Array) -> Any:
        chosen = jnp.minimum(indices, count - 1)
        return jax.vmap(function)(jax.tree.map(lambda leaf: leaf[chosen], cases))

    return joined(over_batches(batch, count, batch_size, sharding), count)
