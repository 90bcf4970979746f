"""Standard normal draws by counter, in arithmetic that fuses with the step that uses them.

This is JAX's own generator, Threefry-2x32 (Salmon et al. 2011). On a CPU JAX runs it as a loop of
separate passes, which takes longer than all the rest of a simulation step.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.xla.fusion import once

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def seed_of(key: Array) -> tuple[Array, Array]:
    first, second = jax.random.bits(key, (2,), jnp.uint32)
    return first, second


def normals(seed: tuple[Array, Array], counter: Array, count: int) -> list[Array]:
    """`count` draws, in float32 so that a seed gives the same noise in either precision."""
    pairs = range((count + 1) // 2)
    words = [w for i in pairs for w in threefry(seed, counter.astype(jnp.uint32), jnp.uint32(i))]
    uniforms = ((word >> 8).astype(jnp.int32) * 2 - (2**24 - 1) for word in words[:count])
    return [
        once(math.sqrt(2) * jax.lax.erf_inv(once(odd.astype(jnp.float32) * 2.0**-24)))
        for odd in uniforms
    ]


def threefry(seed: tuple[Array, Array], left: Array, right: Array) -> tuple[Array, Array]:
    keys = (*seed, seed[0] ^ seed[1] ^ jnp.uint32(0x1BD11BDA))
    left, right = left + keys[0], right + keys[1]
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            left += right
            right = ((right << turn) | (right >> (32 - turn))) ^ left
        left, right = left + keys[block % 3], right + keys[(block + 1) % 3] + block
    return left, right
