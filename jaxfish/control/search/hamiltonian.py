"""The objective at one node, and Newton's step on it under the constraints that hold there."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.problems.pointwise import Group, Pointwise, replaced
from jaxfish.core.implicit import held_once
from jaxfish.core.model import Scalars

_MOVABLE = 1e-6  # a control with less than this share of its direction left free is held
_DAMPING = 100  # in units of eps: keeps Newton's matrix regular where the objective is flat
_ON_BOUND = 16  # in units of eps × the controls' size: nearer than this, a bound is active
_ON_KINK = 1e3  # likewise for a kink, which is found less exactly
_NEAR_KINK = 1e-5  # and for one that has no formula, and which only a search comes near
_INDEPENDENT = 1e-8  # of a normal's squared length: with less left, a constraint repeats others
_LARGEST_TIE = 0.003  # of a node's flow under either control


class Constraint(NamedTuple):
    """A bound or a kink, as a function of the controls: its gradient, and how far it is from 0."""

    normal: Array
    miss: Array
    active: Array


class Hamiltonian(NamedTuple):
    """Reward plus the gain in value, as a function of one group of controls."""

    point: Pointwise
    stencil: Stencil
    group: Group

    def drift(self, u: Scalars) -> Scalars:
        return self.point.drift(self.stencil.node.state, u)

    def rising(self, u: Scalars) -> list[Array]:
        return [rate > 0 for rate in self.drift(u)]

    def reward(self, u: Scalars) -> Array:
        return self.point.reward(self.stencil.node.state, u)

    def gain(self, u: Scalars, rising: Sequence[Array] | None = None) -> Array:
        return self.stencil.gain(self.drift(u), rising or self.rising(u), self.group.states)

    def __call__(self, u: Scalars, rising: Sequence[Array] | None = None) -> Array:
        return self.reward(u) + self.gain(u, rising)

    def through_floor(self, u: Scalars) -> Array:
        """How many cells a year the group's states would be pushed below the grid's floor."""
        drift, total = self.drift(u), jnp.zeros_like(u[0])
        for axis in self.group.states:
            limited, least = self.stencil.least_drift(axis)
            short = jnp.maximum((0 if least is None else least) - drift[axis], 0)
            total += jnp.where(limited, short / self.stencil.node.gap_above[axis], 0)
        return total

    def cells_a_year(self, drift: Scalars) -> Array:
        along_axes = zip(drift, self.stencil.node.gap_above, strict=True)
        return sum((abs(rate) / gap for rate, gap in along_axes), jnp.zeros_like(drift[0]))

    def drift_change(self, u: Scalars, other: Scalars) -> Scalars:
        return tuple(map(jnp.subtract, self.drift(other), self.drift(u)))

    def flow(self, reward: Array) -> Array:
        """The size of a reward and of the return on the node's value, together."""
        return abs(reward) + self.point.effective_discount * abs(self.stencil.value)

    def rounding_for(self, drift: Scalars) -> Array:
        """How much of the gain from a drift the values' last digit could explain."""
        value = self.stencil.value
        return jnp.finfo(value.dtype).eps * abs(value) * self.cells_a_year(drift)

    def is_better(self, rival: Scalars, u: Scalars, slack: Array | float) -> Array:
        """Whether `rival` beats `u` by more than `slack` and rounding; or either has failed."""
        new, old = self.reward(rival), self.reward(u)
        rounding = self.rounding_for(self.drift_change(u, rival))
        # Without a limit, the rounding under a huge control would keep it though it earns nothing.
        tie = jnp.fmin(rounding, _LARGEST_TIE * self.flow(jnp.maximum(abs(new), abs(old))))
        return ~(new + self.gain(rival) - (old + self.gain(u)) <= slack + tie)

    def own(self, u: Sequence[Array]) -> Array:
        """The group's entries of `u`, as a vector."""
        return jnp.stack([u[j] for j in self.group.controls])

    def with_own(self, u: Scalars, own: Array) -> Scalars:
        return replaced(u, self.group.controls, own)

    def drift_jacobian(self, u: Scalars) -> Array:
        """The derivative of each state's drift by each of the group's controls."""
        return jax.jacfwd(lambda v: jnp.stack(self.drift(self.with_own(u, v))))(self.own(u))

    def slope(self, u: Scalars) -> Callable[[Array], Array]:
        """The gradient as a function of the group's controls, on the piece that `u` is on."""
        rising = self.rising(u)
        return jax.jacfwd(lambda own: self(self.with_own(u, own), rising))

    def newton_step(self, u: Scalars, exact: bool = False) -> Array:
        """The step to the maximum, for controls that stay on the bounds and kinks they are on.

        It is zero at the maximum. If `exact`, it allows for kinks that are curved, and its
        derivative there is the maximiser's.
        """
        own, structure = self.own(u), self.point.structure
        step, free = self.onto_constraints(u)
        movable = jnp.diag(free) > _MOVABLE
        slope = jnp.where(movable, self.slope(u)(own), 0)
        curvature = jax.jacfwd(held_once(self).slope(u))(own)
        if exact and len(own) > 1 and (structure.switches or not structure.drift_is_affine):
            curvature += held_once(self)._bend(u, held_once(slope))
        # A held control that moves with its constraint changes the slopes of the free ones.
        curvature = jnp.where(movable[:, None] & jnp.isfinite(curvature), curvature, 0)
        pull = _apply(free, slope + _apply(curvature, step))
        curvature = jnp.where(movable[None, :], curvature, 0)
        size = jnp.max(abs(curvature))
        if len(own) == 1:
            return step + jnp.where(size > 0, pull / jnp.where(size > 0, size, 1), 0)
        size, fixed = jnp.where(size > 0, size, 1), held_once(free)
        within = _apply(fixed, _apply(fixed, curvature / size).T)
        damping = _DAMPING * jnp.finfo(own.dtype).eps
        matrix = jnp.eye(len(own), dtype=own.dtype) - (1 - damping) * fixed - within
        return step + jnp.linalg.solve(matrix, pull / size)

    def _bend(self, u: Scalars, slope: Array) -> Array:
        """The curvature that the active constraints add, as they turn against a fixed `slope`."""

        def along_constraints(own: Array) -> Array:
            return _apply(self.onto_constraints(self.with_own(u, own))[1], slope)

        bend = jax.jacfwd(along_constraints)(self.own(u))
        return jnp.where(jnp.isfinite(bend), bend, 0)

    def constraints(self, u: Scalars) -> list[Constraint]:
        """Each bound of the group's controls, each state's nearest kink, and the problem's own.

        Where they meet, the first prevails. Off the floor, a state's kink is only the grid's.
        """
        own, drift, jacobian = self.own(u), self.drift(u), self.drift_jacobian(u)
        axes, eps = jnp.eye(len(own), dtype=own.dtype), jnp.finfo(own.dtype).eps
        found = []
        for bounds in map(self.own, self.point.bounds(self.stencil.node.state)):
            for k, bound in enumerate(bounds):
                miss = own[k] - jnp.where(jnp.isfinite(bound), bound, own[k] + 1 + abs(own[k]))
                active = abs(miss) <= _ON_BOUND * eps * jnp.max(abs(own))
                found.append(Constraint(axes[k], miss, active))
        has_formula = self.stencil.is_linear and self.point.structure.drift_is_affine
        near = max(_ON_KINK * eps, 0 if has_formula else _NEAR_KINK)
        kinks = []
        for i in self.group.states:
            miss = drift[i] - self.stencil.nearest_kink(i, stop_gradient(drift[i]))
            active = abs(miss) <= near * jnp.sum(abs(jacobian[i] * own))
            kinks.append(Constraint(jacobian[i], miss, active))
        if not self.point.structure.switches:
            return found + kinks
        for i, kink in zip(self.group.states, kinks, strict=True):
            found.append(kink._replace(active=kink.active & self.stencil.node.on_floor[i]))
        return found + self._switches(u) + kinks

    def _switches(self, u: Scalars) -> list[Constraint]:
        own, found = self.own(u), []
        near = max(_ON_KINK * jnp.finfo(own.dtype).eps, _NEAR_KINK)

        def switches(own: Array) -> Scalars:
            return self.point.switches(self.stencil.node.state, self.with_own(u, own))

        for miss, normal in zip(switches(own), jax.jacfwd(switches)(own), strict=True):
            reach = near * jnp.sum(abs(normal * own))
            active = (abs(miss) <= reach) & (reach < jnp.inf)
            normal, miss = jnp.where(active, normal, 0), jnp.where(active, miss, 0)
            found.append(Constraint(normal, miss, active))
        return found

    def onto_constraints(self, u: Scalars) -> tuple[Array, Array]:
        """The shortest step onto the active constraints, and the projection along them."""
        own = self.own(u)
        free = jnp.eye(len(own), dtype=own.dtype)
        step = jnp.zeros_like(own)
        for normal, miss, active in self.constraints(u):
            new = _apply(free, normal)
            length = jnp.sum(new * new)
            counts = active & (length > _INDEPENDENT * jnp.sum(normal * normal))
            scaled = jnp.where(counts, new / jnp.where(counts, length, 1), 0)
            step -= scaled * (miss + jnp.sum(normal * step))
            free -= scaled[:, None] * new[None, :]
        return step, free


def _apply(matrix: Array, other: Array) -> Array:
    """A product of tiny matrices that fuses, and keeps full precision on a GPU."""
    if other.ndim == 1:
        return jnp.sum(matrix * other[None, :], axis=1)
    return jnp.sum(matrix[:, :, None] * other[None, :, :], axis=1)
