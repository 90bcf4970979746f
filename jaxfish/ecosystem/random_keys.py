"""Keys go by name, so that adding a species leaves the others' random numbers as they were."""

import zlib
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray


def keys_for(key: PRNGKeyArray, purposes: Iterable[str]) -> PRNGKeyArray:
    """A key for each purpose, along a new first axis."""
    codes = np.array([zlib.crc32(purpose.encode()) >> 1 for purpose in purposes], np.uint32)
    return jax.vmap(lambda code: jax.random.fold_in(key, code))(codes)


def standard_normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Drawn in float32, so that a key gives the same numbers in either precision."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)
