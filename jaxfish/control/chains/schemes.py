"""The ways to turn a drift, or a year's transition, into moves between nodes."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfish.control.chains.chain import Flows, Jump, Moves
from jaxfish.control.chains.landings import landing, next_year
from jaxfish.control.chains.quadrature import default_points, rule_size
from jaxfish.control.chains.stencils import DepartureStencil, Stencil, UpwindStencil, YearStencil
from jaxfish.control.chains.stopping import ending_by_exits, ending_by_share, while_alive
from jaxfish.control.grids.interpolation import corners, locate_point
from jaxfish.control.grids.nodes import Ending, Node, neighbours
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.errors import known, require_count
from jaxfish.core.jit.tracing import array_module, chosen
from jaxfish.core.model import Scalar, Scalars

_CANCELLED = 16  # in units of eps


class StencilData(NamedTuple):
    """What stencils are made from: a flat table that all nodes share, and each one's entries."""

    shared: Array | None
    own: PyTree


class Scheme(eqx.Module):
    """A monotone discretisation: all its rates are non-negative, whatever the problem."""

    @property
    def _is_corrected(self) -> bool:
        """Whether it solves twice, the second time with a `Correction` from the first."""
        return False

    def _stencil_data(self, value: Array, periodic: tuple[int, ...]) -> StencilData:
        """What the nodes of the whole grid need to know of the value."""
        table = array_module(value).asarray(value).ravel()
        return StencilData(table, (value, neighbours(value, periodic)))

    @abc.abstractmethod
    def _ending(self, point: Pointwise, node: Node) -> Ending:
        """Where a problem stops, as seen from the node."""

    @abc.abstractmethod
    def _stencil(self, point: Pointwise, node: Node, data: StencilData) -> Stencil:
        """One node's stencil, from its part of `_stencil_data`."""

    @abc.abstractmethod
    def _flows(self, point: Pointwise, node: Node, u: Scalars) -> Flows:
        """One node's reward, and its entries of a chain."""


class DriftScheme(Scheme):
    """A scheme for continuous time."""

    noise_reach: eqx.AbstractVar[int | None]

    def __check_init__(self) -> None:
        if self.noise_reach is not None:
            require_count("noise_reach", self.noise_reach)

    @abc.abstractmethod
    def _moves(self, point: Pointwise, node: Node, drift: Scalars) -> Flows:
        """The moves that make a drift, and the payoff of those that stop the problem."""

    def _flows(self, point: Pointwise, node: Node, u: Scalars) -> Flows:
        drift, reward = _exact_drift(point, node.state, u), point.reward(node.state, u)
        for axis, rate in zip(node.axes, drift, strict=True):
            if axis.is_discrete:  # a regime cannot drift
                reward = jnp.where(rate == 0, reward, jnp.nan)
        income, moves = self._moves(point, node, drift)
        if node.ending is None:
            return Flows(reward if node.correction is None else reward + income, moves)
        # A stopped node stays put, and earns what makes its value the payoff.
        if_alive = node.ending.if_alive
        pinned = point.effective_discount * node.ending.payoff
        reward = jnp.where(node.ending.is_over, pinned, reward + income)
        steps = tuple(if_alive(rate) for rate in moves.steps)
        jumps = tuple(Jump(target, if_alive(rate)) for target, rate in moves.jumps)
        ending = None if moves.ending is None else if_alive(moves.ending)
        return Flows(reward, Moves(steps, jumps, ending))


def _exact_drift(point: Pointwise, x: Scalars, u: Scalars) -> Scalars:
    """The drift, which is exactly zero where `u` cancels the idle one but for rounding.

    Else a state at rest would leak to a neighbour, whose value may be a million times its own.
    """
    drift = point.drift(x, u)
    if not point.structure.drift_is_affine:
        return drift
    idle = point.drift(x, point.idle(x))
    share = _CANCELLED * jnp.finfo(x[0].dtype).eps
    return tuple(
        rate - jax.lax.stop_gradient(jnp.where(abs(rate) < share * abs(whole), rate, 0))
        for rate, whole in zip(drift, idle, strict=True)
    )


class MarkovChain(DriftScheme):
    r"""Kushner and Dupuis's upwind chain: the drift moves the state to a neighbouring node.

    With the discount $\delta$, the spacing $h_i$ along axis $i$, and $x_i'$ the next node in the
    direction of that axis's drift, the equation without noise is

    $$
    \delta V(x) = \max_u \left[ \text{reward} + \sum_i \frac{|\text{drift}_i|}{h_i}
    \left( V(x_i') - V(x) \right) \right]
    $$

    Attributes:
        noise_reach: how many cells noise jumps along each column of the diffusion matrix. By
            default that grows as the square root of the nodes per axis, as convergence requires.
        order: 1, or 2 to solve once more with the leading error undone. The error then falls as
            the square of the spacing, so far fewer nodes do. By default, noise that moves one
            state alone then jumps one cell.
    """

    noise_reach: int | None = eqx.field(default=None, static=True)
    order: int = eqx.field(default=1, static=True)

    def __check_init__(self) -> None:
        if isinstance(self.order, bool) or self.order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {self.order!r}.")

    @property
    def _is_corrected(self) -> bool:
        return self.order == 2

    def _stencil_data(self, value: Array, periodic: tuple[int, ...]) -> StencilData:
        return StencilData(None, (value, neighbours(value, periodic)))

    def _ending(self, point: Pointwise, node: Node) -> Ending:
        return ending_by_exits(point, node)

    def _stencil(self, point: Pointwise, node: Node, data: StencilData) -> Stencil:
        return UpwindStencil(node, *data.own)

    def _moves(self, point: Pointwise, node: Node, drift: Scalars) -> Flows:
        def rate(axis: int) -> Array:
            ahead, behind = node.distances(axis)
            up = jnp.where(node.on_ceiling[axis], 0, 1 / ahead)
            down = jnp.where(node.on_floor[axis], 0, 1 / behind)
            return drift[axis] * jnp.where(drift[axis] > 0, up, down)

        steps = list(map(rate, range(len(drift))))
        income = ending = jnp.zeros_like(drift[0])
        for axis, (up, down) in enumerate(node.exits):
            is_rising = steps[axis] > 0
            is_taken = jnp.where(is_rising, up.is_taken, down.is_taken)
            lost = jnp.where(is_taken, abs(steps[axis]), 0)
            ending += lost
            income += lost * jnp.where(is_rising, up.payoff, down.payoff)
            steps[axis] = jnp.where(is_taken, 0, steps[axis])
        if node.correction is not None:
            for axis, sides in enumerate(node.correction.steps):
                speed, source = chosen(steps[axis] > 0, *sides)
                income += abs(steps[axis]) * source
                steps[axis] *= speed
            income += 0 if node.correction.income is None else node.correction.income
        return Flows(income, Moves(tuple(steps), (), ending if node.exits else None))


class SemiLagrangian(DriftScheme):
    r"""The discrete HJB equation of Aanestad (2009), which interpolates the value a step ahead.

    With the discount $\delta$, the equation without noise is

    $$
    V(x) = \max_u \left[ h \, \text{reward} + (1 - \delta h) \, V(x + h \, \text{drift}) \right]
    $$

    Attributes:
        step: the time step $h$, in years. It must be shorter than 1 / discount.
        noise_reach: how many cells noise jumps, as in `MarkovChain`.
    """

    step: Scalar = 0.05
    noise_reach: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        step = known(self.step)
        if step is not None and not (step.ndim == 0 and step > 0):
            raise ValueError(f"The time step must be a positive number, not {self.step}.")

    def _ending(self, point: Pointwise, node: Node) -> Ending:
        return ending_by_exits(point, node)._replace(exits=())

    def _stencil(self, point: Pointwise, node: Node, data: StencilData) -> Stencil:
        assert data.shared is not None
        value, around = data.own
        return DepartureStencil(node, value, around, data.shared, self.step, point.discount)

    def _moves(self, point: Pointwise, node: Node, drift: Scalars) -> Flows:
        departure = [x + self.step * rate for x, rate in zip(node.state, drift, strict=True)]
        cells, here = locate_point(node.axes, departure), sum(node.offsets)
        shares = corners(cells, jnp.int32(0), 1 / self.step - point.discount)
        jumps = tuple(Jump(to, jnp.where(to == here, 0, rate)) for to, rate in shares)
        return Flows(jnp.zeros_like(drift[0]), Moves((), jumps))


class Quadrature(Scheme):
    r"""The scheme of a `DiscreteProblem`: next year's value is interpolated, and averaged.

    With the discount factor $\beta$, and points $z_k$ of weight $w_k$ for the shocks, it solves

    $$
    V(x) = \max_u \left[ \text{reward} + \beta \sum_k w_k V(\text{transition}(x, u, z_k)) \right]
    $$

    Attributes:
        points: how many values each shock takes. By default one shock has 15 and two have 7 each,
            or 129 and 21 if the problem stops. With more shocks, each moves by itself, to
            ±√shocks; or each has 3 if the transition has a step in one.
    """

    points: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.points is not None:
            require_count("points", self.points)

    def _points(self, point: Pointwise) -> int:
        return int(self.points or default_points(point))

    def _ending(self, point: Pointwise, node: Node) -> Ending:
        return ending_by_share(point, node)

    def _stencil(self, point: Pointwise, node: Node, data: StencilData) -> Stencil:
        assert data.shared is not None
        value, around = data.own
        return YearStencil(node, value, around, data.shared, 1, point.discount, self._points(point))

    def _flows(self, point: Pointwise, node: Node, u: Scalars) -> Flows:
        """Bellman's equation is the HJB equation with rates of factor × probability."""
        factor = 1 - point.discount

        def moves_to(state: Scalars, weight: Array) -> tuple[Jump, Array, Array]:
            there = landing(point.next_year, node.axes, state)
            jumps = Jump(*map(jnp.stack, zip(*there.jumps(node, factor * weight), strict=True)))
            return jumps, factor * weight * there.ends, factor * weight * there.payoff

        jumps, ending, income = next_year(point, self._points(point), node.state, u, moves_to)
        target, rate = map(jnp.ravel, jumps)
        reward = point.reward(node.state, u)
        if node.ending is None:
            return Flows(reward, Moves((), (), None, Jump(target, rate)))
        alive, payoff = node.ending.alive, node.ending.payoff
        reward = while_alive(alive, reward + income.sum()) + (1 - alive) * payoff
        ending = while_alive(alive, ending.sum()) + (1 - alive) * factor
        return Flows(reward, Moves((), (), ending, Jump(target, while_alive(alive, rate))))


def landings(point: Pointwise, scheme: Scheme) -> int:
    """At how many places between nodes the moves from one node end."""
    if isinstance(scheme, Quadrature):
        return rule_size(point, scheme._points(point))
    return point.noises + point.structure.jumps + isinstance(scheme, SemiLagrangian)
