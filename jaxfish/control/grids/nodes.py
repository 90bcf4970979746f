"""A node of a grid, and its neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfish.control.grids.axis import Axis, strides
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import is_traced, stays_on_device
from jaxfish.core.model import Scalars


class Exit(NamedTuple):
    """Whether the problem stops on some way, after what `share` of it, and with what `payoff`."""

    is_taken: Array
    share: Array
    payoff: Array


class Ending(NamedTuple):
    """Where a problem stops, as seen from a node.

    Attributes:
        alive: the share of the node at which it goes on. In continuous time that is 0 or 1.
        payoff: what the rest is paid.
        is_over: whether it has stopped at the node itself.
        exits: on the way to the next node up and down each axis, if the scheme takes those.
    """

    alive: Array
    payoff: Array
    is_over: Array
    exits: tuple[tuple[Exit, Exit], ...] = ()

    def if_alive(self, amount: Array | int) -> Array:
        return jnp.where(self.alive > 0, amount, 0)


class Step(NamedTuple):
    """A step to the next node is taken `speed` times as often as the drift says.

    Its `source` is added to the reward, for each step that the drift itself would take.
    """

    speed: Array
    source: Array


class Correction(NamedTuple):
    """What makes the chain second order at a node.

    Attributes:
        steps: up and down each axis.
        income: each year, whatever the control; None if there is no noise.
    """

    steps: tuple[tuple[Step, Step], ...]
    income: Array | None = None


class Node(NamedTuple):
    """One node, with an entry per axis. A gap off the grid repeats the one inside."""

    axes: tuple[Axis, ...]
    position: Scalars
    state: Scalars
    gap_below: Scalars
    gap_above: Scalars
    on_floor: Scalars
    on_ceiling: Scalars
    ending: Ending | None = None
    correction: Correction | None = None

    @property
    def exits(self) -> tuple[tuple[Exit, Exit], ...]:
        return () if self.ending is None else self.ending.exits

    def with_ending(self, ending: Ending) -> "Node":
        """An edge of the grid holds nothing back where there is an exit through it."""
        on_ceiling, on_floor = list(self.on_ceiling), list(self.on_floor)
        for axis, (up, down) in enumerate(ending.exits):
            on_ceiling[axis] &= ~up.is_taken
            on_floor[axis] &= ~down.is_taken
        return self._replace(on_floor=tuple(on_floor), on_ceiling=tuple(on_ceiling), ending=ending)

    def distances(self, axis: int) -> tuple[Array, Array]:
        """How far a step goes, up and down: to the next node, or to where the problem stops."""
        gaps = self.gap_above[axis], self.gap_below[axis]
        if not self.exits:
            return gaps
        up, down = self.exits[axis]
        return gaps[0] * up.share, gaps[1] * down.share

    @property
    def strides(self) -> Scalars:
        return strides([axis.size for axis in self.axes])

    @property
    def offsets(self) -> Scalars:
        """What each axis adds to the node's index in the flattened grid."""
        return tuple(map(jnp.multiply, self.position, self.strides))


def node_at(axes: tuple[Axis, ...], position: Scalars) -> Node:
    per_axis = []
    for axis, index in zip(axes, position, strict=True):
        ends = [(index == end) & (not axis.wraps) for end in (0, axis.size - 1)]
        per_axis.append((index, axis.at(index), *axis.gaps(index), *ends))
    return Node._make((axes, *zip(*per_axis, strict=True), None, None))


def shifted(values: Array, axis: int, step: int, wraps: bool) -> Array:
    """The value `step` nodes along an axis from each node; zero off the grid."""
    if wraps:
        return jnp.roll(values, -step, axis)
    padding = [(-step, step, 0) if i == axis else (0, 0, 0) for i in range(values.ndim)]
    return lax.pad(values, jnp.zeros((), values.dtype), padding)


def neighbours(values: Array, periodic: tuple[int, ...]) -> tuple[tuple, ...]:
    """The values one node up and one node down each axis. Off the grid they mean nothing."""
    if is_traced(values):
        return _shifted_copies(values, periodic)
    if stays_on_device(values):
        return _on_device(values, periodic)
    table, steps = np.asarray(values), strides(values.shape)
    margin = np.zeros(steps[0], table.dtype)
    padded = np.concatenate([margin, table.ravel(), margin])

    def moved(axis: int, step: int) -> np.ndarray:
        if axis in periodic:
            return np.roll(table, -step, axis)
        start = len(margin) + step * steps[axis]
        return padded[start : start + table.size].reshape(table.shape)  # a view, so no copy

    return tuple((moved(axis, 1), moved(axis, -1)) for axis in range(table.ndim))


def _shifted_copies(values: Array, periodic: tuple[int, ...]) -> tuple[tuple, ...]:
    return tuple(
        tuple(shifted(values, axis, step, axis in periodic) for step in (1, -1))
        for axis in range(values.ndim)
    )


_on_device = program(_shifted_copies)


def variation(
    value: Array,
    neighbours: Sequence[Scalars],
    sizes: Sequence[Array | int],
    on_floor: Sequence[Array],
    on_ceiling: Sequence[Array],
) -> Array:
    """How much a value would change across the whole grid, at the slopes that it has at a node.

    Each axis counts with its gentler side, since the other may be next to a singularity.
    """
    total = jnp.zeros_like(value)
    for axis, (up, down) in enumerate(neighbours):
        above = jnp.where(on_ceiling[axis], jnp.inf, abs(up - value))
        below = jnp.where(on_floor[axis], jnp.inf, abs(value - down))
        total += jnp.minimum(above, below) * jnp.asarray(sizes[axis] - 1, value.dtype)
    return total


def variation_over_grid(values: Array, periodic: tuple[int, ...]) -> Array:
    on_floor, on_ceiling = [], []
    for axis, size in enumerate(values.shape):
        index = lax.broadcasted_iota(jnp.int32, values.shape, axis)
        on_floor.append((index == 0) & (axis not in periodic))
        on_ceiling.append((index == size - 1) & (axis not in periodic))
    return variation(values, neighbours(values, periodic), values.shape, on_floor, on_ceiling)
