"""The moves that no control affects: a problem's own jumps, and those that imitate its diffusion.

Each column s of the diffusion matrix gives two jumps, to x + a s and x - b s, at rates
1 / (a (a + b)) and 1 / (b (a + b)), which are positive whatever the correlations. Their mean is
zero and their covariance is s sᵀ. Each ends on a grid line of the axis along which it crosses most
cells, and is shared among the nodes around that point. The sharing adds at most a quarter of a cell
squared to the variance of a jump, so the relative error is 1 / (4 reach²) and vanishes as the reach
grows with the grid.

A jump off the grid stays at its edge, so noise is reflected there. That would make fish from
nothing at a hard floor, such as a stock of zero, so a state has no noise while it is on one.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Jump, Noise
from jaxfish.control.chains.landings import landing
from jaxfish.control.chains.schemes import DriftScheme
from jaxfish.control.chains.stopping import ending_by_exits, exit_between
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import corners, locate_point
from jaxfish.control.grids.node_map import NodeMap
from jaxfish.control.grids.nodes import Exit, Node
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.jit.tracing import chosen
from jaxfish.core.model import Scalars, as_array

_ROOT_PER_CELL = 3  # by default a jump crosses √nodes over this many cells
_ROOM = 2  # jumps: the least distance to an edge, for one that is longer than a cell
_QUIET = 1e-9  # cells a √year: less noise than this makes no jump
_LEAST_SHARE = 1e-6  # of a jump that ends on a boundary: keeps its rate finite
_TIE_BREAK = 0.0137  # no simple fraction, so that a change of rounding cannot change a jump


class Reach(NamedTuple):
    """How many cells a jump crosses.

    Attributes:
        along_axis: for noise that moves one state alone, which needs no sharing. None is one.
        room: an edge must be at least so many jumps away.
    """

    oblique: Array
    along_axis: Array | None
    room: Array


class Side(NamedTuple):
    """One of a column's two jumps, by `length` times the shock. It is paid if it `stops`."""

    length: Array
    rate: Array
    stops: Array
    payoff: Array


class Column(NamedTuple):
    """One column of the diffusion matrix at a node, and the moves that stand for it."""

    shock: Scalars
    on_one_axis: bool
    cells: Array
    sides: tuple[Side, ...]
    jumps: tuple[Jump, ...]

    def doubled(self, point: Pointwise, node: Node) -> "Column":
        return _column(point, node, self.shock, self.on_one_axis, 2 * self.cells)


class _Loss(NamedTuple):
    """A move that stops the problem."""

    rate: Array
    payoff: Array


def reach_on(grid: Grid, scheme: DriftScheme) -> Reach:
    room = 2 * _ROOM if scheme._is_corrected else _ROOM  # the correction looks twice as far
    return jax.tree.map(lambda n: as_array(n, np.int32), Reach._make((*_cells(grid, scheme), room)))


def _cells(grid: Grid, scheme: DriftScheme) -> tuple[int, int | None]:
    """The `oblique` and `along_axis` of a `Reach`."""
    fewest = min((grid.shape[axis] for axis in grid.continuous), default=1)
    cells = int(scheme.noise_reach or max(1, round(math.sqrt(fewest) / _ROOT_PER_CELL)))
    return cells, None if scheme._is_corrected and not scheme.noise_reach else cells


def noise_on(point: Pointwise, grid: Grid, scheme: DriftScheme, devices: int) -> Noise:
    if not (point.noises or point.structure.jumps):
        return Noise()
    noise = NodeMap(_noise_at, grid, (point, reach_on(grid, scheme)), whole=devices > 1)()
    return dataclasses.replace(noise, reach=_furthest(point, grid, scheme), devices=devices)


def _furthest(point: Pointwise, grid: Grid, scheme: DriftScheme) -> int | None:
    """The `reach` of a `Chain`, which is None if the problem has jumps of its own."""
    oblique, along_axis = _cells(grid, scheme)
    if point.structure.jumps:
        return None
    if all(len(axes) == 1 for axes in point.structure.noise_axes):
        return along_axis or 1
    # A jump that is shared reaches a node further. On an uneven axis it may pass many narrow cells.
    return oblique + 1 if all(grid._even) else max(grid.shape)


def on_hard_floor(point: Pointwise, node: Node) -> list[Array]:
    """For each state, whether the node is at the least that it can be: 0, unless declared."""
    declared = point.problem.state_floor()
    floor = jnp.asarray(0 if declared is None else declared, node.state[0].dtype)
    floors = zip(node.on_floor, node.state, jnp.broadcast_to(floor, point.states), strict=True)
    return [is_lowest & (x == least) for is_lowest, x, least in floors]


def columns_at(point: Pointwise, node: Node, reach: Reach) -> list[Column]:
    columns, is_hard = [], on_hard_floor(point, node)
    for shock, axes in zip(point.shocks(node.state), point.structure.noise_axes, strict=True):
        shock = tuple(jnp.where(hard, 0, size) for hard, size in zip(is_hard, shock, strict=True))
        shock = _not_on_regimes(node, shock)
        cells = _cells_to_jump(node, shock, reach)
        columns.append(_column(point, node, shock, len(axes) == 1, cells))
    return columns


def _noise_at(node: Node, point: Pointwise, reach: Reach) -> Noise:
    node = node.with_ending(ending_by_exits(point, node)) if point.structure.stops else node
    columns, sudden = columns_at(point, node, reach), []
    diffusion = [jump for column in columns for jump in column.jumps]
    sides = [side for column in columns for side in column.sides]
    losses = [_Loss(jnp.where(side.stops, side.rate, 0), side.payoff) for side in sides]
    for rate, state in point.jumps(node.state):
        # A jump that never happens may lead anywhere.
        state = chosen(rate == 0, node.state, state)
        rate, there = jnp.where(rate < 0, jnp.nan, rate), landing(point, node.axes, state)
        sudden += there.jumps(node, rate)
        losses.append(_Loss(jnp.where(there.ends, rate, 0), there.payoff))
    if node.ending is None:
        return Noise(tuple(diffusion), tuple(sudden))
    if_alive = node.ending.if_alive
    return Noise(
        tuple(Jump(target, if_alive(rate)) for target, rate in diffusion),
        tuple(Jump(target, if_alive(rate)) for target, rate in sudden),
        ending=if_alive(sum(loss.rate for loss in losses)),
        income=if_alive(sum(loss.rate * loss.payoff for loss in losses)),
    )


def _not_on_regimes(node: Node, shock: Scalars) -> Scalars:
    """The shock, spoilt if it would move a state between regimes."""
    return tuple(
        jnp.where(size == 0, size, jnp.nan) if axis.is_discrete else size
        for axis, size in zip(node.axes, shock, strict=True)
    )


def _speeds(node: Node, shock: Scalars) -> list[Array]:
    """In cells a √year, along each axis."""
    speeds = [abs(s) / gap for s, gap in zip(shock, node.gap_above, strict=True)]
    return jax.lax.stop_gradient(speeds)


def _column(
    point: Pointwise, node: Node, shock: Scalars, on_one_axis: bool, cells: Array
) -> Column:
    """Jumps of so many `cells` along the leading axis, which is the one where they cross most."""
    speeds = _speeds(node, shock)
    lead, fastest = jnp.int32(0), speeds[0]
    for axis, speed in enumerate(speeds[1:], 1):
        lead, fastest = jnp.where(speed > fastest, axis, lead), jnp.maximum(speed, fastest)
    quiet = fastest < _QUIET

    def leading(entries: Sequence[Array]) -> Array:
        return jax.lax.select_n(lead, *entries)

    size = jnp.where(quiet, 1, leading(shock))
    lines, lengths = [], []
    for step in (cells, -cells):
        ends = [_grid_line(node, axis, step) for axis in range(len(shock))]
        lines.append(leading([offset for offset, _ in ends]))
        lengths.append(leading([distance for _, distance in ends]) / size)

    def after(length: Array) -> Scalars:
        return tuple(x + length * s for x, s in zip(node.state, shock, strict=True))

    exits = [Exit(jnp.asarray(False), jnp.ones_like(size), jnp.zeros_like(size))] * 2
    if node.ending is not None:
        exits = [exit_between(point, node.state, after(length)) for length in lengths]
        shares = (jnp.maximum(out.share, _LEAST_SHARE) for out in exits)
        lengths = list(map(jnp.multiply, lengths, shares))
    jumps, sides = [], []
    for line, length, out in zip(lines, lengths, exits, strict=True):
        rate = jnp.where(quiet, 0, 1 / abs(length * (lengths[0] - lengths[1])))
        # A NaN shock has no leading axis, and must still spoil the chain.
        rate = jnp.where(jnp.isnan(fastest), jnp.nan, rate)
        sides.append(Side(length, rate, out.is_taken, out.payoff))
        rate = jnp.where(out.is_taken, 0, rate)
        if on_one_axis:  # it lands on a node, so there is nothing to share
            jumps.append(Jump(line + sum(node.offsets) - leading(node.offsets), rate))
            continue
        around = locate_point(node.axes, after(length))
        others = [
            jax.tree.map(functools.partial(jnp.where, lead <= axis), around[axis + 1], around[axis])
            for axis in range(len(shock) - 1)
        ]
        jumps += [Jump(*corner) for corner in corners(others, line, rate)]
    return Column(shock, on_one_axis, cells, tuple(sides), tuple(jumps))


def _cells_to_jump(node: Node, shock: Scalars, reach: Reach) -> Array:
    """Well short of the edge, so that a small stock does not jump straight to extinction."""
    speeds = _speeds(node, shock)
    fastest = functools.reduce(jnp.maximum, speeds)
    is_oblique = sum((speed > 0).astype(np.int32) for speed in speeds) > 1
    along_axis = 1 if reach.along_axis is None else reach.along_axis
    cells = jnp.where(is_oblique, reach.oblique, along_axis).astype(fastest.dtype)
    for axis, index, speed in zip(node.axes, node.position, speeds, strict=True):
        if not axis.wraps:
            room = jnp.minimum(index, axis.size - 1 - index).astype(speed.dtype)
            allowed = room * fastest / (reach.room.astype(speed.dtype) * speed) + _TIE_BREAK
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
