"""Jumps that imitate a diffusion with non-negative rates, whatever its correlations.

Each column s of the diffusion matrix gives two jumps, to x + a s and x - b s, at rates
1 / (a (a + b)) and 1 / (b (a + b)). Their mean is zero and their covariance is s sᵀ. Each ends on
a grid line of the axis along which it crosses most cells, and is shared among the nodes around
that point. The sharing adds at most a quarter of a cell squared to the variance of a jump, so the
relative error is 1 / (4 reach²) and vanishes as the reach grows with the grid.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.chain import Jump
from jaxfish.control.grids.grid import Grid, strides
from jaxfish.control.grids.interpolation import corners, locate_point, take
from jaxfish.control.grids.nodes import Node, over_nodes
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.model import Scalars


def noise_jumps(point: Pointwise, grid: Grid, reach: int | None) -> tuple[Jump, ...]:
    if not point.noises:
        return ()
    reach = reach or max(1, round(math.sqrt(min(grid.shape)) / 3))

    def jumps(node: Node) -> tuple[Jump, ...]:
        columns = zip(point.shocks(node.state), point.shaken, strict=True)
        return tuple(
            jump
            for shock, axes in columns
            for jump in _along(grid, node, shock, reach, len(axes) == 1)
        )

    return over_nodes(jumps, grid)


def _along(grid: Grid, node: Node, shock: Scalars, reach: int, on_one_axis: bool) -> list[Jump]:
    speeds = jnp.stack([abs(s) / gap for s, gap in zip(shock, node.gap_above, strict=True)])
    speeds = jax.lax.stop_gradient(speeds)
    lead, quiet = jnp.argmax(speeds).astype(jnp.int32), speeds.max() < 1e-9

    def leading(entries: list[Array] | Scalars) -> Array:
        return jax.lax.select_n(lead, *entries)

    cells = _cells_to_jump(grid, node, jnp.where(quiet, 1, speeds), reach)
    size = jnp.where(quiet, 1, leading(shock))
    lines, lengths = [], []
    for step in (cells, -cells):
        ends = [_line(grid, node, axis, step) for axis in range(grid.ndim)]
        lines.append(leading([offset for offset, _ in ends]))
        lengths.append(leading([distance for _, distance in ends]) / size)

    jumps = []
    for line, length in zip(lines, lengths, strict=True):
        rate = jnp.where(quiet, 0, 1 / abs(length * (lengths[0] - lengths[1])))
        if on_one_axis:  # it lands on a node, so there is nothing to share
            rest = [
                i * stride for i, stride in zip(node.position, strides(grid.shape), strict=True)
            ]
            jumps.append(Jump(line + sum(rest) - leading(rest), rate))
            continue
        end = [x + length * s for x, s in zip(node.state, shock, strict=True)]
        around = locate_point(grid, end)
        others = [
            jax.tree.map(functools.partial(jnp.where, lead <= axis), around[axis + 1], around[axis])
            for axis in range(grid.ndim - 1)
        ]
        jumps += [Jump(*corner) for corner in corners(others, line, rate)]
    return jumps


def _cells_to_jump(grid: Grid, node: Node, speeds: Array, reach: int) -> Array:
    """At most half-way to the edge, so that a small stock does not jump straight to extinction."""
    cells = jnp.asarray(reach, speeds.dtype)
    for axis, (index, count) in enumerate(zip(node.position, grid.shape, strict=True)):
        if axis not in grid.periodic:
            room = jnp.minimum(index, count - 1 - index).astype(speeds.dtype)
            # The odd offset keeps a change of rounding from changing the jump.
            allowed = room * speeds.max() / (2 * speeds[axis]) + 0.0137
            cells = jnp.where(speeds[axis] > 0, jnp.minimum(cells, allowed), cells)
    return jnp.maximum(cells.astype(jnp.int32), 1)


def _line(grid: Grid, node: Node, axis: int, step: Array) -> tuple[Array, Array]:
    """The flat offset of the grid line `step` cells away, and the signed distance to it."""
    count, wanted = grid.shape[axis], node.position[axis] + step
    gap, stride = node.gap_above[axis], strides(grid.shape)[axis]
    if axis in grid.periodic:
        return wanted % count * stride, step.astype(gap.dtype) * gap
    index = jnp.clip(wanted, 0, count - 1)
    beyond = (wanted - index).astype(gap.dtype) * gap  # a jump off the grid stays at its edge
    return index * stride, take(grid.axes[axis], index) - node.state[axis] + beyond
