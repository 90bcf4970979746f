"""The objective at one node, and Newton's step on it under the constraints that hold there."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from jaxfish.control.chains.schemes import Outlook
from jaxfish.control.problems.pointwise import Group, Pointwise, replaced
from jaxfish.core.model import Scalars


class Hamiltonian(NamedTuple):
    """Reward plus the gain in value, as a function of one group of controls."""

    point: Pointwise
    outlook: Outlook
    group: Group

    def drift(self, u: Scalars) -> Scalars:
        return self.point.drift(self.outlook.node.state, u)

    def rising(self, u: Scalars) -> list[Array]:
        return [rate > 0 for rate in self.drift(u)]

    def reward(self, u: Scalars) -> Array:
        return self.point.reward(self.outlook.node.state, u)

    def gain(self, u: Scalars, rising: Sequence[Array] | None = None) -> Array:
        return self.outlook.gain(self.drift(u), rising or self.rising(u), self.group.states)

    def __call__(self, u: Scalars, rising: Sequence[Array] | None = None) -> Array:
        return self.reward(u) + self.gain(u, rising)

    def own(self, u: Sequence[Array]) -> Array:
        """The group's entries of `u`, as a vector."""
        return jnp.stack([u[j] for j in self.group.controls])

    def with_own(self, u: Scalars, own: Array) -> Scalars:
        return replaced(u, self.group.controls, own)

    def leverage(self, u: Scalars) -> Array:
        """The derivative of each state's drift by each of the group's controls."""
        return jax.jacfwd(lambda v: jnp.stack(self.drift(self.with_own(u, v))))(self.own(u))

    def newton_step(self, u: Scalars) -> Array:
        """The step to the maximum, for controls that stay on the bounds and kinks they are on.

        It is zero at the maximum, and its derivative there is the maximiser's.
        """
        own, rising = self.own(u), self.rising(u)
        slope = jax.jacfwd(lambda v: self(self.with_own(u, v), rising))
        step, free = self._onto_constraints(u)
        curvature = stop_gradient(jax.jacfwd(slope)(own))
        movable = stop_gradient(jnp.diag(free) > 1e-6)
        curvature = jnp.where(movable[:, None] & movable[None, :], curvature, 0)
        pull = _apply(free, jnp.where(movable, slope(own), 0) + _apply(curvature, step))
        size = jnp.max(abs(curvature))
        if len(own) == 1:
            return step + jnp.where(size > 0, pull / jnp.where(size > 0, size, 1), 0)
        size, fixed = jnp.where(size > 0, size, 1), stop_gradient(free)
        within = _apply(fixed, _apply(fixed, curvature / size).T)
        damping = 100 * jnp.finfo(own.dtype).eps
        matrix = jnp.eye(len(own), dtype=own.dtype) - (1 - damping) * fixed - within
        return step + jnp.linalg.solve(matrix, pull / size)

    def _onto_constraints(self, u: Scalars) -> tuple[Array, Array]:
        """The shortest step onto the active constraints, and the projection along them."""
        own, drift, leverage = self.own(u), self.drift(u), self.leverage(u)
        free = jnp.eye(len(own), dtype=own.dtype)
        eps = jnp.finfo(own.dtype).eps
        near = 1e3 * eps if self.outlook.is_linear else max(1e-5, 1e3 * eps)
        constraints = []
        for bounds in map(self.own, self.point.bounds(self.outlook.node.state)):
            for k, bound in enumerate(bounds):
                miss = own[k] - jnp.where(jnp.isfinite(bound), bound, own[k] + 1 + abs(own[k]))
                constraints.append((free[k], miss, abs(miss) <= 16 * eps * jnp.max(abs(own))))
        for i in self.group.states:
            miss = drift[i] - self.outlook.nearest_kink(i, stop_gradient(drift[i]))
            constraints.append(
                (leverage[i], miss, abs(miss) <= near * jnp.sum(abs(leverage[i] * own)))
            )

        step = jnp.zeros_like(own)
        for normal, miss, active in constraints:
            new = _apply(free, normal)
            length = jnp.sum(new * new)
            counts = active & (length > 1e-8 * jnp.sum(normal * normal))
            scaled = jnp.where(counts, new / jnp.where(counts, length, 1), 0)
            step -= scaled * (miss + jnp.sum(normal * step))
            free -= scaled[:, None] * new[None, :]
        return step, free


def _apply(matrix: Array, other: Array) -> Array:
    """A product of tiny matrices that fuses, and keeps full precision on a GPU."""
    if other.ndim == 1:
        return jnp.sum(matrix * other[None, :], axis=1)
    return jnp.sum(matrix[:, :, None] * other[None, :, :], axis=1)
