"""How the value changes with the drift at one node, under each scheme."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.landings import landing
from jaxfish.control.grids.axis import take
from jaxfish.control.grids.interpolation import blend, locate_point
from jaxfish.control.grids.nodes import Node, variation
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.model import Scalar, Scalars
from jaxfish.core.xla.fusion import once

# In cells. A departure point this near its node takes the cell that `rising` says it is in...
_AT_NODE = 1e-3
# ...and any other is nudged up by this much, so that one on the floor is in the first cell.
_OFF_FLOOR = 1e-9


class Stencil(eqx.Module):
    """The value's rate of change as a function of the drift. It has kinks, one at no drift."""

    node: Node
    value: Array
    neighbours: Sequence[Scalars]  # the values at the next node up and down each axis
    is_linear: eqx.AbstractClassVar[bool]  # between the kinks at no drift, and a sum over the axes

    def variation(self) -> Array:
        node, sizes = self.node, [axis.size for axis in self.node.axes]
        return variation(self.value, self.neighbours, sizes, node.on_floor, node.on_ceiling)

    @abc.abstractmethod
    def gain(self, drift: Scalars, rising: Sequence[Array], axes: Sequence[int]) -> Array:
        """The value's rate of change, or at least the part of it that is due to `axes`.

        `rising` says on which side of the kink each entry of the drift is taken to be.
        """

    @abc.abstractmethod
    def least_drift(self, axis: int) -> tuple[Array, Array | None]:
        """Whether the floor of the grid limits the drift, and to what; None stands for zero."""

    @abc.abstractmethod
    def nearest_kink(self, axis: int, drift: Array) -> Array:
        """The drift along `axis` at the kink that is closest to `drift`."""


class UpwindStencil(Stencil):
    """One-sided slopes to the neighbours."""

    above: list[Array]
    below: list[Array]
    is_linear: ClassVar[bool] = True

    def __init__(self, node: Node, value: Array, neighbours: Sequence[Scalars]):
        if node.exits:
            neighbours = [
                tuple(jnp.where(out.is_taken, out.payoff, v) for out, v in zip(*own, strict=True))
                for own in zip(node.exits, neighbours, strict=True)
            ]
        self.node, self.value, self.neighbours = node, value, neighbours
        self.above, self.below = [], []
        for axis, (up, down) in enumerate(neighbours):
            ahead, behind = node.distances(axis)
            rise, fall = up - value, value - down
            if node.correction is not None:
                upward, downward = node.correction.steps[axis]
                rise = upward.speed * rise + upward.source
                fall = downward.speed * fall - downward.source
            forward, backward = rise * (1 / ahead), fall * (1 / behind)
            self.above.append(jnp.where(node.on_ceiling[axis], 0, forward))
            self.below.append(jnp.where(node.on_floor[axis], 0, backward))

    def costate(self, rising: Sequence[Array]) -> Scalars:
        return tuple(map(jnp.where, rising, self.above, self.below))

    def gain(self, drift: Scalars, rising: Sequence[Array], axes: Sequence[int]) -> Array:
        costate = self.costate(rising)
        return sum((costate[axis] * drift[axis] for axis in axes), jnp.zeros_like(drift[0]))

    def least_drift(self, axis: int) -> tuple[Array, Array | None]:
        return self.node.on_floor[axis], None

    def nearest_kink(self, axis: int, drift: Array) -> Array:
        return jnp.zeros_like(drift)


class DepartureStencil(Stencil):
    """The flat table of `values`, interpolated at the departure point x + step × drift."""

    values: Array
    step: Scalar
    discount: Array
    is_linear: ClassVar[bool] = False

    def gain(self, drift: Scalars, rising: Sequence[Array], axes: Sequence[int]) -> Array:
        node, departure, nudges = self.node, [], []
        for x, gap, rate, up in zip(node.state, node.gap_above, drift, rising, strict=True):
            departure.append(x + self.step * rate)
            at_node = abs(self.step * rate) < _AT_NODE * gap
            across = jnp.where(up, 2 * _AT_NODE, -2 * _AT_NODE)
            nudges.append(jnp.where(at_node, across, _OFF_FLOOR) * gap)
        cells = locate_point(node.axes, departure, nudges)
        rate = 1 / self.step - self.discount
        return rate * blend(lambda index: take(self.values, index) - self.value, cells)

    def least_drift(self, axis: int) -> tuple[Array, Array | None]:
        room = self.node.state[axis] - self.node.axes[axis].first
        return jnp.asarray(not self.node.axes[axis].wraps), -room / self.step

    def nearest_kink(self, axis: int, drift: Array) -> Array:
        x, line = self.node.state[axis], self.node.axes[axis]
        return (line.nearest(x + self.step * drift) - x) / self.step


class YearStencil(DepartureStencil):
    """The same for a step of one year, whose departure point depends on shocks."""

    points: int = eqx.field(static=True)  # of quadrature, for each shock

    def rise_to(self, point: Pointwise, state: Scalars, pays: bool = True) -> Array:
        """How much more than this node a `state` is worth next year, if stopping `pays`."""
        there = landing(point.next_year, self.node.axes, tuple(map(once, state)))
        cells = [cell._replace(fraction=once(cell.fraction)) for cell in there.cells]
        rise = blend(lambda index: take(self.values, index) - self.value, cells)
        return jnp.where(there.ends, pays * there.payoff - self.value, rise) + there.fault

    def least_drift(self, axis: int) -> tuple[Array, Array | None]:
        return jnp.asarray(False), None
