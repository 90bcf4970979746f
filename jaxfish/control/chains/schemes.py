"""The two ways to turn a drift into moves between nodes."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.chain import Jump
from jaxfish.control.grids.grid import Grid, strides
from jaxfish.control.grids.interpolation import blend, corners, locate, locate_point, take
from jaxfish.control.grids.nodes import Node, shifted
from jaxfish.core.errors import known, require_count
from jaxfish.core.model import Scalar, Scalars


class Outlook(abc.ABC):
    """How the value changes with the drift at one node. It has kinks, one of them at no drift."""

    node: Node
    is_linear: ClassVar[bool]  # between the kinks at no drift, and a sum over the axes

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


class Scheme(eqx.Module):
    """A monotone discretisation: all its rates are non-negative, whatever the problem."""

    noise_reach: eqx.AbstractVar[int | None]

    def __check_init__(self) -> None:
        if self.noise_reach is not None:
            require_count("noise_reach", self.noise_reach)

    @abc.abstractmethod
    def _surroundings(self, grid: Grid, value: Array) -> Any:
        """The tables whose entries a node needs for its outlook."""

    @abc.abstractmethod
    def _outlook(self, grid: Grid, node: Node, value: Array, near: Any, discount: Array) -> Outlook:
        """The view from one node, given its entries of `_surroundings`."""

    @abc.abstractmethod
    def _moves(
        self, grid: Grid, node: Node, drift: Scalars, discount: Array
    ) -> tuple[Scalars, tuple[Jump, ...]]:
        """One node's entries of a chain's steps and jumps."""


class MarkovChain(Scheme):
    """Kushner and Dupuis's upwind chain: the drift moves the state to a neighbouring node.

    Noise makes it jump `noise_reach` cells along each column of the diffusion matrix. The default
    grows as the square root of the nodes per axis, as convergence requires.
    """

    noise_reach: int | None = eqx.field(default=None, static=True)

    def _surroundings(self, grid: Grid, value: Array) -> Any:
        return tuple(
            tuple(shifted(value, axis, step, axis in grid.periodic) - value for step in (1, -1))
            for axis in range(grid.ndim)
        )

    def _outlook(self, grid: Grid, node: Node, value: Array, near: Any, discount: Array) -> Outlook:
        return Slopes(node, near)

    def _moves(
        self, grid: Grid, node: Node, drift: Scalars, discount: Array
    ) -> tuple[Scalars, tuple[Jump, ...]]:
        def rate(axis: int) -> Array:
            up = jnp.where(node.on_ceiling[axis], 0, 1 / node.gap_above[axis])
            down = jnp.where(node.on_floor[axis], 0, 1 / node.gap_below[axis])
            return drift[axis] * jnp.where(drift[axis] > 0, up, down)

        return tuple(map(rate, range(grid.ndim))), ()


class Slopes(Outlook):
    is_linear = True

    def __init__(self, node: Node, differences: Any):
        self.node, self.above, self.below = node, [], []
        for axis, (up, down) in enumerate(differences):
            self.above.append(jnp.where(node.on_ceiling[axis], 0, up * (1 / node.gap_above[axis])))
            self.below.append(jnp.where(node.on_floor[axis], 0, down * (-1 / node.gap_below[axis])))

    def costate(self, rising: Sequence[Array]) -> Scalars:
        return tuple(map(jnp.where, rising, self.above, self.below))

    def gain(self, drift: Scalars, rising: Sequence[Array], axes: Sequence[int]) -> Array:
        costate = self.costate(rising)
        return sum((costate[axis] * drift[axis] for axis in axes), jnp.zeros_like(drift[0]))

    def least_drift(self, axis: int) -> tuple[Array, Array | None]:
        return self.node.on_floor[axis], None

    def nearest_kink(self, axis: int, drift: Array) -> Array:
        return jnp.zeros_like(drift)


class SemiLagrangian(Scheme):
    """The discrete HJB equation of Aanestad (2009), with a time `step` h in years:

    V(x) = max_u { h reward + (1 - discount h) V(x + h drift) }.

    Noise is treated as in `MarkovChain`.
    """

    step: Scalar = 0.05
    noise_reach: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        step = known(self.step)
        if step is not None and not (step.ndim == 0 and step > 0):
            raise ValueError(f"The time step must be a positive number, not {self.step}.")

    def _surroundings(self, grid: Grid, value: Array) -> Any:
        return value

    def _outlook(self, grid: Grid, node: Node, value: Array, near: Any, discount: Array) -> Outlook:
        return _Foot(grid, node, value.ravel(), near, self.step, discount)

    def _moves(
        self, grid: Grid, node: Node, drift: Scalars, discount: Array
    ) -> tuple[Scalars, tuple[Jump, ...]]:
        foot = [x + self.step * rate for x, rate in zip(node.state, drift, strict=True)]
        here = sum(i * stride for i, stride in zip(node.position, strides(grid.shape), strict=True))
        shares = corners(locate_point(grid, foot), 0, 1 / self.step - discount)
        return (), tuple(
            Jump(target, jnp.where(target == here, 0, rate)) for target, rate in shares
        )


class _Foot(Outlook):
    is_linear = False

    def __init__(
        self, grid: Grid, node: Node, values: Array, own: Array, step: Any, discount: Array
    ):
        self.grid, self.node, self.values, self.own = grid, node, values, own
        self.step, self.rate = step, 1 / step - discount

    def gain(self, drift: Scalars, rising: Sequence[Array], axes: Sequence[int]) -> Array:
        foot, nudges = [], []
        for x, gap, rate, up in zip(
            self.node.state, self.node.gap_above, drift, rising, strict=True
        ):
            foot.append(x + self.step * rate)
            # Near the node itself `rising` picks the cell, and near the floor the first cell does.
            near = abs(self.step * rate) < 1e-3 * gap
            nudges.append(jnp.where(near, jnp.where(up, 2e-3, -2e-3), 1e-9) * gap)
        cells = locate_point(self.grid, foot, nudges)
        return self.rate * blend(lambda index: take(self.values, index) - self.own, cells)

    def least_drift(self, axis: int) -> tuple[Array, Array | None]:
        room = self.node.state[axis] - self.grid.axes[axis][0]
        return jnp.asarray(axis not in self.grid.periodic), -room / self.step

    def nearest_kink(self, axis: int, drift: Array) -> Array:
        x = self.node.state[axis]
        low, high, fraction = locate(self.grid, axis, x + self.step * drift)
        return (take(self.grid.axes[axis], jnp.where(fraction < 0.5, low, high)) - x) / self.step
