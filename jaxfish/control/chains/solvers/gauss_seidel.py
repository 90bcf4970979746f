"""Gauss-Seidel sweeps that fill a CPU's vector registers.

A sweep is sequential, so the grid is cut into 16 blocks that are swept side by side: entry k of
a register belongs to block k. Arrays are stored node by node with the blocks innermost. The
neighbour across a block's face is then the opposite face, read a few entries further on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain, Jump
from jaxfish.control.grids.axis import strides, take
from jaxfish.core.xla.fusion import as_one_kernel

_LANES = 16  # float32 numbers in two AVX2 registers, or in one of AVX-512


class _Pending(NamedTuple):
    """An array `x`, and a `register` that is yet to be written to it `at` an index.

    If a step wrote its own result, XLA would first copy all that it reads, number by number.
    """

    x: Array
    register: Array
    at: Array

    def written(self) -> Array:
        return lax.dynamic_update_slice_in_dim(*self, 0, allow_negative_indices=False)


class _Neighbours(NamedTuple):
    """How far away in the array a node's two neighbours along one axis are stored.

    For each block, `has_above` and `has_below` say whether that place is inside the grid.
    """

    above: Array
    below: Array
    has_above: Array
    has_below: Array


class _System(NamedTuple):
    source: Array
    chain: Chain
    transposed: bool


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
            system = _System(source, chain, transposed)

            def one(order: Array, pending: _Pending) -> _Pending:
                return self._along(system, order, jnp.int32(self.lanes), (), pending)

            return _repeat(count, one, _Pending(x, x[: self.lanes], jnp.int32(0))).written()

        return as_one_kernel(sweeps)(x, source, chain)

    def _along(
        self,
        system: _System,
        order: Array,
        at: Array,
        neighbours: tuple[_Neighbours, ...],
        pending: _Pending,
    ) -> _Pending:
        """Loop over the first axis that `neighbours` lacks. The bits of `order` give directions."""
        axis = len(neighbours)
        if axis == len(self.shape):
            return self._update(system, at, neighbours, pending)
        count, stride = self.block[axis], strides(self.block)[axis] * self.lanes
        next_block = 0 if axis in self.periodic else strides(self.cuts)[axis]
        across = next_block - (count - 1) * stride

        block = np.unravel_index(np.arange(self.lanes), self.cuts)[axis]
        is_open = axis not in self.periodic
        is_last, is_first = is_open & (block == self.cuts[axis] - 1), is_open & (block == 0)

        def visit(turn: Array, pending: _Pending) -> _Pending:
            index = jnp.where((order >> axis) & 1, turn, count - 1 - turn)
            above = jnp.where(index == count - 1, jnp.int32(across), stride)
            below = jnp.where(index == 0, jnp.int32(-across), -stride)
            inside = ~((index == count - 1) & is_last), ~((index == 0) & is_first)
            found = (*neighbours, _Neighbours(above, below, *inside))
            return self._along(system, order, at + index * stride, found, pending)

        return _repeat(count, visit, pending)

    def _update(
        self, system: _System, at: Array, neighbours: tuple[_Neighbours, ...], pending: _Pending
    ) -> _Pending:
        def read(array: Array, offset: Array | int = 0) -> Array:
            start = at + offset
            return lax.dynamic_slice_in_dim(array, start, self.lanes, allow_negative_indices=False)

        x, total = pending.written(), read(system.source)
        for target, rate in system.chain.jumps:
            total += read(rate) * take(x, read(target))
        for weights, around in zip(system.chain.steps, neighbours, strict=False):
            above, below, has_above, has_below = around
            if system.transposed:
                rising = jnp.where(has_below, jnp.maximum(read(weights, below), 0), 0)
                falling = jnp.where(has_above, jnp.maximum(-read(weights, above), 0), 0)
                total += rising * read(x, below) + falling * read(x, above)
            else:  # a node's own weight never points off the grid
                weight = read(weights)
                total += abs(weight) * jnp.where(weight > 0, read(x, above), read(x, below))
        return _Pending(x, total, at)


def _repeat(count: int, body: Callable[[Array, _Pending], _Pending], first: _Pending) -> _Pending:
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, first)
