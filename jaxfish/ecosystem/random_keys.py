"""Keys go by name, so that adding a species leaves the others' random numbers as they were."""

import zlib
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import PRNGKeyArray


def keys_for(key: PRNGKeyArray, purposes: Iterable[str]) -> PRNGKeyArray:
    """A key for each purpose, along a new first axis."""
    codes = np.array([zlib.crc32(purpose.encode()) >> 1 for purpose in purposes], np.uint32)
    return jax.vmap(lambda code: jax.random.fold_in(key, code))(codes)
