"""Ways to keep XLA from doing needless work."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]


@jax.custom_jvp
def once(x: Array) -> Array:
    """`x`, exactly. XLA copies cheap work into each of its users, but never a division."""
    return x / jnp.where(jnp.isnan(x), x, 1)  # a plain 1 would be simplified away


once.defjvps(lambda tangent, *_: tangent)


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether the flag is set anywhere in the batch, so that `vmap` keeps a branch a branch."""
    return flag


@anywhere.def_vmap
def _in_batch(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag, axis=0) if batched[0] else flag), False


@jax.custom_batching.custom_vmap
def largest(number: Array) -> Array:
    """The largest of a batch, so that under `vmap` one call to the host speaks for all of it."""
    return number


@largest.def_vmap
def _of_batch(size: int, batched: Sequence[bool], number: Array) -> tuple[Array, bool]:
    return largest(jnp.nanmax(number, axis=0) if batched[0] else number), False


def can_make_one_kernel() -> bool:
    return set_xla_metadata is not None


def as_one_kernel(loops: Callable[..., Array]) -> Callable[..., Array]:
    """`loops`, compiled whole for a CPU. XLA otherwise interprets them, turn by turn."""

    @jax.custom_batching.sequential_vmap
    def kernel(*arrays: PyTree) -> Array:
        result = jax.jit(loops)(*arrays)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return kernel
