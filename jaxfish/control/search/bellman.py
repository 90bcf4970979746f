"""The objective at one node of a problem in years."""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.landings import expectation, next_year
from jaxfish.control.chains.stencils import Stencil, YearStencil
from jaxfish.control.grids.axis import Axis
from jaxfish.control.problems.pointwise import Group, Pointwise, replaced
from jaxfish.control.search.hamiltonian import Constraint, Hamiltonian
from jaxfish.core.implicit import held_once, without_gradient
from jaxfish.core.model import Scalars

_NEAR_KINK = 1e-4  # of the controls' size. To follow a kink that is only near costs nothing


class Bellman(Hamiltonian):
    """Reward plus the discounted gain in value that is expected by next year."""

    @property
    def year(self) -> YearStencil:
        return cast(YearStencil, self.stencil)

    def gain(self, u: Scalars, rising: Sequence[Array] | None = None) -> Array:
        return self._expected(u, lambda state: self.year.rise_to(self.point, state))

    def _expected(self, u: Scalars, rise: Callable[[Scalars], Array]) -> Array:
        mean = expectation(self.point, self.year.points, self.stencil.node.state, u, rise)
        return (1 - self.point.discount) * mean

    def slope(self, u: Scalars) -> Callable[[Array], Array]:
        """The gradient, with central differences for the slopes of the value.

        The interpolant is straight within a cell, and Newton's step needs the value's curvature.
        """

        def rise(state: Scalars) -> Array:
            fixed = held_once(state)
            total = self.year.rise_to(self.point, fixed)
            for number, (x, at) in enumerate(zip(state, fixed, strict=True)):
                total += self._central_slope(fixed, number) * (x - at)
            return total

        def objective(own: Array) -> Array:
            return self.reward(tuple(own)) + self._expected(tuple(own), rise)

        return jax.jacfwd(objective)

    def _central_slope(self, state: Scalars, number: int) -> Array:
        axis, x = self.stencil.node.axes[number], state[number]
        if axis.is_discrete:
            return jnp.zeros_like(x)
        ends = x + axis.gaps(axis.locate(x).low)[1] * jnp.array([-1, 1], x.dtype)
        is_on = jnp.asarray(axis.wraps) | ((x >= axis.first) & (x <= axis.last))
        if not axis.wraps:
            ends = jnp.where(is_on, jnp.clip(ends, axis.first, axis.last), ends)
        below, above = (self.year.rise_to(self.point, replaced(state, [number], [e])) for e in ends)
        return (above - below) / (ends[1] - ends[0]) * is_on


class BellmanOnKinks(Bellman):
    """The interpolant's peak is often where a quadrature point lands on a grid line.

    The value's exact derivative follows that kink. The true policy does not, and so `Bellman`'s
    own derivative leaves it out.
    """

    def constraints(self, u: Scalars) -> list[Constraint]:
        own, node = self.own(u), self.stencil.node

        def landings(own: Array) -> Scalars:
            return next_year(self.point, self.year.points, node.state, tuple(own), lambda x, _: x)

        kinks = []
        for axis, x, normal in zip(
            node.axes, landings(own), jax.jacfwd(landings)(own), strict=True
        ):
            miss, reach = x - _nearest_line(axis, x), jnp.sum(abs(normal * own[None, :]), axis=1)
            is_on = (abs(miss) <= _NEAR_KINK * reach) & (reach > 0) & (reach < jnp.inf)
            nearest = jnp.argmin(jnp.where(is_on, abs(miss) / reach, jnp.inf))
            normal, miss = (jnp.where(is_on[nearest], part[nearest], 0) for part in (normal, miss))
            kinks.append(Constraint(normal, miss, is_on[nearest]))
        return super().constraints(u) + kinks


def _nearest_line(axis: Axis, x: Array) -> Array:
    x = without_gradient(x)
    if axis.wraps:
        return axis.first + jnp.round((x - axis.first) / axis.spacing) * axis.spacing
    return axis.nearest(x)


def objective_of(point: Pointwise, stencil: Stencil, group: Group) -> Hamiltonian:
    if point.is_discrete:
        return Bellman(point, stencil, point.structure.groups[0])
    return Hamiltonian(point, stencil, group)
