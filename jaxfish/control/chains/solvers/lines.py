"""A diffusing chain, solved along whole grid lines at a time.

Sweeps carry a diffusion only the root of their number of cells. An implicit time step carries it
as far as it would go in that time, and splits into a tridiagonal system for each line of each axis
(Douglas and Gunn 1964). A few steps, from very short to very long, so remove errors of all widths.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.solvers.tridiagonal import Tridiagonal, by_elimination, by_halving
from jaxfish.control.grids.axis import strides
from jaxfish.control.grids.nodes import shifted

_STEPS = 3  # more take longer than they save, from 61² to 801² nodes
_INSIDE = 4  # the steps span the chain's time scales, less this factor at either end


class Lines(NamedTuple):
    """A chain that moves only to its neighbours, with each node's moves as probabilities.

    Attributes:
        up, down: for each axis.
        lost: what those lack of 1. It is kept apart, since float32 would round it away.
        stay: the time that a node holds the chain for, times the discount.
    """

    up: tuple[Array, ...]
    down: tuple[Array, ...]
    lost: Array
    stay: Array
    periodic: tuple[int, ...]

    def residual(self, x: Array, source: Array, transposed: bool) -> Array:
        """The residual of x = source + chain · x, in a form where nothing large cancels."""
        total = source - self.lost * x
        for axis, (up, down) in enumerate(zip(self.up, self.down, strict=True)):
            wraps = axis in self.periodic
            if transposed:
                net = up * x - shifted(down * x, axis, 1, wraps)
                total += shifted(net, axis, -1, wraps) - net
            else:
                for step, chance in ((1, up), (-1, down)):
                    total += chance * (shifted(x, axis, step, wraps) - x)
        return total


def lines_of(chain: Chain, lost: Array, stay: Array) -> Lines:
    """The same drift and spread along each axis. That is exact if no jump passes a neighbour."""
    shape, up, down = lost.shape, [], []
    for axis, (size, stride) in enumerate(zip(shape, strides(shape), strict=True)):
        here = lax.broadcasted_iota(jnp.int32, shape, axis)
        rising, falling = jnp.maximum(chain.steps[axis], 0), jnp.maximum(-chain.steps[axis], 0)
        for target, rate in chain.jumps:
            cells = lax.rem(lax.div(target, np.int32(stride)), np.int32(size)) - here
            if axis in chain.periodic:
                cells = (cells + size // 2) % size - size // 2
            cells = cells.astype(rate.dtype)
            rising += rate * cells * (cells + 1) / 2
            falling += rate * cells * (cells - 1) / 2
        up.append(rising)
        down.append(falling)
    return Lines(tuple(up), tuple(down), lost, stay, chain.periodic)


def time_steps(lines: Lines, in_turn: bool, transposed: bool) -> Callable[[Array, Array], Array]:
    """A function that takes `x` nearer to the solution for a `source`.

    Unless `in_turn`, nothing in it is sequential along a line.
    """
    rates, axes = _step_rates(lines), range(lines.lost.ndim)
    solver = by_elimination if in_turn else by_halving
    solvers = [solver(_system(lines, axis), axis, transposed) for axis in axes]

    def step(number: Array, x: Array, source: Array) -> Array:
        rate, change = rates[number], lines.residual(x, source, transposed)
        first, *others = reversed(solvers) if transposed else solvers
        change = first(rate, change)
        for solve in others:
            change = solve(rate, (lines.lost + rate * lines.stay) * change)
        return x + change

    return lambda x, source: lax.fori_loop(0, len(rates), functools.partial(step, source=source), x)


def _system(lines: Lines, axis: int) -> Tridiagonal:
    """A line is cut open where it wraps, and the Krylov method mends that."""
    index = lax.broadcasted_iota(jnp.int32, lines.lost.shape, axis)
    up = jnp.where(index == lines.lost.shape[axis] - 1, 0, lines.up[axis])
    down = jnp.where(index == 0, 0, lines.down[axis])
    cut = (lines.up[axis] - up) + (lines.down[axis] - down)
    return Tridiagonal(up, down, lines.lost + cut, lines.stay)


def _step_rates(lines: Lines) -> Array:
    """One over each step's length, in units of the discount. One axis needs one endless step."""
    if lines.lost.ndim == 1:
        return jnp.zeros(1, lines.lost.dtype)
    # A line solves the fastest axis of a node outright, so only the others set the shortest step.
    leaving = list(map(jnp.add, lines.up, lines.down))
    others = sum(leaving) - functools.reduce(jnp.maximum, leaving)
    slowest = _INSIDE * jnp.min(lines.lost / lines.stay)
    fastest = jnp.maximum(jnp.max(others / lines.stay) / _INSIDE, slowest)
    return fastest * (slowest / fastest) ** np.linspace(0, 1, _STEPS, dtype=lines.lost.dtype)
