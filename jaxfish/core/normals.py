"""Standard normal draws by counter, in arithmetic that fuses with the step that uses them.

This is JAX's own generator, Threefry-2x32 (Salmon et al. 2011). On a CPU JAX runs it as a loop of
separate passes, which takes longer than all the rest of a simulation step.
"""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxfish.core.xla.fusion import once

Words: TypeAlias = tuple[Array, Array]  # 64 bits, as two unsigned integers

_THREEFRY = "threefry2x32"
# The cipher's constants, from Salmon et al.: 20 rounds, with the key added after every four.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_KEY_ADDITIONS = 5
_FLOAT32_BITS = 24


def folded(key: PRNGKeyArray, *numbers: Array | int) -> PRNGKeyArray:
    """`jax.random.fold_in` of each number in turn, as a loop so that it is compiled once."""
    counters = jnp.array(numbers, jnp.uint32)
    if not _is_threefry(key):
        return jax.lax.scan(lambda key, n: (jax.random.fold_in(key, n), None), key, counters)[0]
    words, _ = jax.lax.scan(
        lambda words, n: (threefry(words, np.uint32(0), n), None), _words(key), counters
    )
    return jax.random.wrap_key_data(jnp.stack(words), impl=_THREEFRY)


def seed_of(key: PRNGKeyArray) -> Words:
    """Two words of `jax.random.bits`."""
    if _is_threefry(key) and jax.config.jax_threefry_partitionable:
        first, second = jnp.bitwise_xor(
            *threefry(_words(key), np.uint32(0), jnp.arange(2, dtype=jnp.uint32))
        )
    else:
        first, second = jax.random.bits(key, (2,), jnp.uint32)
    return first, second


def normals(seed: Words, counter: Array, count: int) -> list[Array]:
    """`count` draws, in float32 so that a seed gives the same noise in either precision."""
    pairs = (
        threefry(seed, counter.astype(jnp.uint32), np.uint32(i)) for i in range(-(-count // 2))
    )
    words = [word for pair in pairs for word in pair]
    return [_normal(word) for word in words[:count]]


def autocorrelated(last: Array, correlation: Array | float, normal: Array) -> Array:
    """The next of a series of standard normals that is AR(1), from an independent one."""
    return correlation * last + jnp.sqrt(1 - correlation**2) * normal


def _normal(word: Array) -> Array:
    # An odd number over 2²⁴ is exact in float32, and lies strictly between -1 and 1.
    odd = (word >> (32 - _FLOAT32_BITS)).astype(jnp.int32) * 2 - (2**_FLOAT32_BITS - 1)
    uniform = once(odd.astype(jnp.float32) * 2.0**-_FLOAT32_BITS)
    return once(math.sqrt(2) * jax.lax.erf_inv(uniform))


def threefry(seed: Words, left: Array | np.uint32, right: Array | np.uint32) -> Words:
    """The counter (left, right), enciphered with the key `seed`."""
    keys = (*seed, seed[0] ^ seed[1] ^ _KEY_PARITY)
    left, right = keys[0] + left, keys[1] + right
    for block in range(1, _KEY_ADDITIONS + 1):
        for turn in _ROTATIONS[(block - 1) % 2]:
            left += right
            right = ((right << turn) | (right >> (32 - turn))) ^ left
        left, right = left + keys[block % 3], right + keys[(block + 1) % 3] + block
    return left, right


def _is_threefry(key: PRNGKeyArray) -> bool:
    return jax.random.key_impl(key) == _THREEFRY


def _words(key: PRNGKeyArray) -> Words:
    first, second = jax.random.key_data(key)
    return first, second
