"""The two ways to turn a drift into moves between nodes."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfish.control.chains.chain import Jump, Moves
from jaxfish.control.chains.stencils import DepartureStencil, Stencil, UpwindStencil
from jaxfish.control.grids.interpolation import corners, locate_point
from jaxfish.control.grids.nodes import Node, neighbours
from jaxfish.core.errors import known, require_count
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.model import Scalar, Scalars


class StencilData(NamedTuple):
    """What stencils are made from: a flat table that all nodes share, and each one's entries."""

    shared: Array | None
    own: PyTree


class Scheme(eqx.Module):
    """A monotone discretisation: all its rates are non-negative, whatever the problem."""

    noise_reach: eqx.AbstractVar[int | None]

    def __check_init__(self) -> None:
        if self.noise_reach is not None:
            require_count("noise_reach", self.noise_reach)

    @abc.abstractmethod
    def _stencil_data(self, value: Array, periodic: tuple[int, ...]) -> StencilData:
        """What the nodes of the whole grid need to know of the value."""

    @abc.abstractmethod
    def _stencil(self, node: Node, data: StencilData, discount: Array) -> Stencil:
        """One node's stencil, from its part of `_stencil_data`."""

    @abc.abstractmethod
    def _moves(self, node: Node, drift: Scalars, discount: Array) -> Moves:
        """One node's entries of a chain's steps and jumps."""


class MarkovChain(Scheme):
    """Kushner and Dupuis's upwind chain: the drift moves the state to a neighbouring node.

    Noise makes it jump `noise_reach` cells along each column of the diffusion matrix. The default
    grows as the square root of the nodes per axis, as convergence requires.
    """

    noise_reach: int | None = eqx.field(default=None, static=True)

    def _stencil_data(self, value: Array, periodic: tuple[int, ...]) -> StencilData:
        return StencilData(None, (value, neighbours(value, periodic)))

    def _stencil(self, node: Node, data: StencilData, discount: Array) -> Stencil:
        return UpwindStencil(node, *data.own)

    def _moves(self, node: Node, drift: Scalars, discount: Array) -> Moves:
        def rate(axis: int) -> Array:
            up = jnp.where(node.on_ceiling[axis], 0, 1 / node.gap_above[axis])
            down = jnp.where(node.on_floor[axis], 0, 1 / node.gap_below[axis])
            return drift[axis] * jnp.where(drift[axis] > 0, up, down)

        return Moves(tuple(map(rate, range(len(drift)))), ())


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

    def _stencil_data(self, value: Array, periodic: tuple[int, ...]) -> StencilData:
        table = array_module(value).asarray(value).ravel()
        return StencilData(table, (value, neighbours(value, periodic)))

    def _stencil(self, node: Node, data: StencilData, discount: Array) -> Stencil:
        assert data.shared is not None
        value, around = data.own
        return DepartureStencil(node, value, around, data.shared, self.step, discount)

    def _moves(self, node: Node, drift: Scalars, discount: Array) -> Moves:
        departure = [x + self.step * rate for x, rate in zip(node.state, drift, strict=True)]
        cells, here = locate_point(node.axes, departure), sum(node.offsets)
        shares = corners(cells, jnp.int32(0), 1 / self.step - discount)
        return Moves((), tuple(Jump(to, jnp.where(to == here, 0, rate)) for to, rate in shares))
