"""Jumps that imitate a diffusion with non-negative rates, whatever its correlations.

Each column s of the diffusion matrix gives two jumps, to x + a s and x - b s, at rates
1 / (a (a + b)) and 1 / (b (a + b)). Their mean is zero and their covariance is s sᵀ. Each ends on
a grid line of the axis along which it crosses most cells, and is shared among the nodes around
that point. The sharing adds at most a quarter of a cell squared to the variance of a jump, so the
relative error is 1 / (4 reach²) and vanishes as the reach grows with the grid.

A jump off the grid stays at its edge, so noise is reflected there. That would make fish from
nothing at a hard floor, such as a stock of zero, so a state has no noise while it is on one.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Jump
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import corners, locate_point
from jaxfish.control.grids.node_map import NodeMap
from jaxfish.control.grids.nodes import Node
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.model import Scalars

_QUIET = 1e-9  # cells a √year: less noise than this makes no jump
_TIE_BREAK = 0.0137  # no simple fraction, so that a change of rounding cannot change a jump


def noise_jumps(point: Pointwise, grid: Grid, reach: int | None) -> tuple[Jump, ...]:
    if not point.noises:
        return ()
    reach = reach or max(1, round(math.sqrt(min(grid.shape)) / 3))
    return NodeMap(_jumps_from, grid, (point, np.int32(reach)))()


def on_hard_floor(point: Pointwise, node: Node) -> list[Array]:
    """For each state, whether the node is at the least that it can be: 0, unless declared."""
    declared = point.problem.state_floor()
    floor = jnp.asarray(0 if declared is None else declared, node.state[0].dtype)
    floors = zip(node.on_floor, node.state, jnp.broadcast_to(floor, point.states), strict=True)
    return [is_lowest & (x == least) for is_lowest, x, least in floors]


def _jumps_from(node: Node, point: Pointwise, reach: Array) -> tuple[Jump, ...]:
    jumps, is_hard = [], on_hard_floor(point, node)
    for shock, axes in zip(point.shocks(node.state), point.structure.noise_axes, strict=True):
        shock = tuple(jnp.where(hard, 0, size) for hard, size in zip(is_hard, shock, strict=True))
        jumps += _along(node, shock, reach, len(axes) == 1)
    return tuple(jumps)


def _along(node: Node, shock: Scalars, reach: Array, on_one_axis: bool) -> list[Jump]:
    """The jumps for one column of the diffusion matrix. Its leading axis crosses most cells."""
    speeds = [abs(s) / gap for s, gap in zip(shock, node.gap_above, strict=True)]
    speeds = jax.lax.stop_gradient(speeds)
    lead, fastest = jnp.int32(0), speeds[0]
    for axis, speed in enumerate(speeds[1:], 1):
        lead, fastest = jnp.where(speed > fastest, axis, lead), jnp.maximum(speed, fastest)
    quiet = fastest < _QUIET

    def leading(entries: Sequence[Array]) -> Array:
        return jax.lax.select_n(lead, *entries)

    cells = _cells_to_jump(node, [jnp.where(quiet, 1, speed) for speed in speeds], reach)
    size = jnp.where(quiet, 1, leading(shock))
    lines, lengths = [], []
    for step in (cells, -cells):
        ends = [_grid_line(node, axis, step) for axis in range(len(shock))]
        lines.append(leading([offset for offset, _ in ends]))
        lengths.append(leading([distance for _, distance in ends]) / size)

    jumps = []
    for line, length in zip(lines, lengths, strict=True):
        rate = jnp.where(quiet, 0, 1 / abs(length * (lengths[0] - lengths[1])))
        # A NaN shock has no leading axis, and must still spoil the chain.
        rate = jnp.where(jnp.isnan(fastest), jnp.nan, rate)
        if on_one_axis:  # it lands on a node, so there is nothing to share
            jumps.append(Jump(line + sum(node.offsets) - leading(node.offsets), rate))
            continue
        end = [x + length * s for x, s in zip(node.state, shock, strict=True)]
        around = locate_point(node.axes, end)
        others = [
            jax.tree.map(functools.partial(jnp.where, lead <= axis), around[axis + 1], around[axis])
            for axis in range(len(shock) - 1)
        ]
        jumps += [Jump(*corner) for corner in corners(others, line, rate)]
    return jumps


def _cells_to_jump(node: Node, speeds: list[Array], reach: Array) -> Array:
    """At most half-way to the edge, so that a small stock does not jump straight to extinction."""
    fastest = functools.reduce(jnp.maximum, speeds)
    cells = reach.astype(fastest.dtype)
    for axis, index, speed in zip(node.axes, node.position, speeds, strict=True):
        if not axis.wraps:
            room = jnp.minimum(index, axis.size - 1 - index).astype(speed.dtype)
            allowed = room * fastest / (2 * speed) + _TIE_BREAK
            cells = jnp.where(speed > 0, jnp.minimum(cells, allowed), cells)
    return jnp.maximum(cells.astype(jnp.int32), 1)


def _grid_line(node: Node, number: int, step: Array) -> tuple[Array, Array]:
    """The flat offset of the grid line `step` cells away, and the signed distance to it."""
    axis, wanted = node.axes[number], node.position[number] + step
    gap, stride = node.gap_above[number], node.strides[number]
    if axis.wraps:
        return wanted % axis.size * stride, step.astype(gap.dtype) * gap
    index = jnp.clip(wanted, 0, axis.size - 1)
    beyond = (wanted - index).astype(gap.dtype) * gap  # a jump off the grid stays at its edge
    return index * stride, axis.at(index) - node.state[number] + beyond
