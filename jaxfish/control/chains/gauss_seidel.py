"""Gauss-Seidel sweeps that fill a CPU's vector registers.

A sweep is sequential, so the grid is cut into 16 blocks that are swept side by side: entry k of
a register belongs to block k. Arrays are stored node by node with the blocks innermost. The
neighbour across a block's face is then the opposite face, read a few entries further on.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain, Jump
from jaxfish.control.grids.grid import strides
from jaxfish.control.grids.interpolation import take

_LANES = 16

# An array, a register that is yet to be written to it, and where. If a step wrote its own result,
# XLA would first copy all that the step reads, one number at a time.
_Pending = tuple[Array, Array, Array]


class Blocks:
    """The blocked layout of a grid, and sweeps over arrays in it."""

    def __init__(self, shape: tuple[int, ...], periodic: tuple[int, ...]):
        self.shape, self.periodic = shape, periodic
        cuts = [1] * len(shape)
        open_axes = [axis for axis in range(len(shape)) if axis not in periodic]
        # One axis is swept whole: a path along it would need a sweep for each block.
        while open_axes and len(shape) > 1 and math.prod(cuts) < _LANES:
            cuts[max(open_axes, key=lambda axis: shape[axis] / cuts[axis])] *= 2
        self.cuts = tuple(cuts)
        self.block = tuple(-(-count // cut) for count, cut in zip(shape, cuts, strict=True))
        self.lanes = math.prod(cuts)

    def pack(self, values: Array) -> Array:
        ndim, sizes = len(self.shape), np.multiply(self.cuts, self.block)
        padded = jnp.pad(values, [(0, extra) for extra in sizes - self.shape])
        split = padded.reshape(np.ravel([self.cuts, self.block], order="F"))
        flat = split.transpose(*range(1, 2 * ndim, 2), *range(0, 2 * ndim, 2)).ravel()
        return jnp.pad(flat, self.lanes)

    def unpack(self, flat: Array) -> Array:
        ndim = len(self.shape)
        split = flat[self.lanes : -self.lanes].reshape(self.block + self.cuts)
        order = [axis + shift for axis in range(ndim) for shift in (ndim, 0)]
        padded = split.transpose(order).reshape(np.multiply(self.cuts, self.block))
        return padded[tuple(map(slice, self.shape))]

    def pack_chain(self, chain: Chain) -> Chain:
        length = math.prod(self.block) * self.lanes + 2 * self.lanes
        place = self.unpack(jnp.arange(length, dtype=jnp.int32)).ravel()
        jumps = (Jump(self.pack(take(place, to)), self.pack(rate)) for to, rate in chain.jumps)
        return Chain(tuple(map(self.pack, chain.steps)), tuple(jumps), chain.periodic)

    def sweep(self, x: Array, source: Array, chain: Chain, count: int, transposed: bool) -> Array:
        """`count` sweeps of x = source + chain · x, taking every order of directions in turn.

        A chain with jumps cannot be `transposed`.
        """

        def sweeps(x: Array, source: Array, chain: Chain) -> Array:
            def one(order: Array, x: _Pending) -> _Pending:
                start = jnp.int32(self.lanes)
                return self._along(0, order, start, (), x, source, chain, transposed)

            return _written(_repeat(count, one, (x, x[: self.lanes], jnp.int32(0))))

        @jax.custom_batching.sequential_vmap
        def compiled_whole(*arrays: Any) -> Array:
            # Without this hint XLA interprets the loops: still right, but many times slower.
            result = jax.jit(sweeps)(*arrays)
            return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

        return compiled_whole(x, source, chain)

    def _along(
        self, axis: int, order: Array, at: Array, neighbours: tuple, x: _Pending, *rest: Any
    ) -> _Pending:
        if axis == len(self.shape):
            return self._update(at, neighbours, x, *rest)
        count, stride = self.block[axis], strides(self.block)[axis] * self.lanes
        next_block = 0 if axis in self.periodic else strides(self.cuts)[axis]
        across = next_block - (count - 1) * stride

        def visit(turn: Array, x: _Pending) -> _Pending:
            index = jnp.where((order >> axis) & 1, turn, count - 1 - turn)
            above = jnp.where(index == count - 1, jnp.int32(across), stride)
            below = jnp.where(index == 0, jnp.int32(-across), -stride)
            found = (*neighbours, (above, below))
            return self._along(axis + 1, order, at + index * stride, found, x, *rest)

        return _repeat(count, visit, x)

    def _update(
        self,
        at: Array,
        neighbours: tuple,
        pending: _Pending,
        source: Array,
        chain: Chain,
        transposed: bool,
    ) -> _Pending:
        def read(array: Array, offset: Any = 0) -> Array:
            start = at + offset
            return lax.dynamic_slice_in_dim(array, start, self.lanes, allow_negative_indices=False)

        # What is read from beyond the grid always meets a weight of zero.
        x, total = _written(pending), read(source)
        for target, rate in chain.jumps:
            total += read(rate) * take(x, read(target))
        for weights, (above, below) in zip(chain.steps, neighbours, strict=False):
            if transposed:
                total += jnp.maximum(read(weights, below), 0) * read(x, below)
                total += jnp.maximum(-read(weights, above), 0) * read(x, above)
            else:
                weight = read(weights)
                total += abs(weight) * jnp.where(weight > 0, read(x, above), read(x, below))
        return x, total, at


def _written(pending: _Pending) -> Array:
    return lax.dynamic_update_slice_in_dim(*pending, 0, allow_negative_indices=False)


def _repeat(count: int, body: Any, x: _Pending) -> _Pending:
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, x)
