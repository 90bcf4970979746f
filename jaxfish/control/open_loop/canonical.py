"""Pontryagin's canonical equations: the control that maximises the Hamiltonian, and the flow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.control.open_loop.path_problem import PathProblem
from jaxfish.core.bracket import descend_to_zero
from jaxfish.core.implicit import clipped, with_root_derivative, without_gradient
from jaxfish.core.model import Control, State

_FAR = 1e12  # stands in for an infinite bound, since a bracket needs ends
_COUPLED_SWEEPS = 3  # over several controls, one at a time, before Newton's method takes over
_COUPLED_NEWTON_STEPS = 2


class _Peak(NamedTuple):
    """The best control, the bounds that hold it, and the Hamiltonian's curvature in the rest."""

    u: Control
    at_low: Array
    at_high: Array
    curvature: Array


def hamiltonian(problem: PathProblem, x: State, u: Control, costate: State) -> Array:
    """The current-value Hamiltonian."""
    return problem.reward(x, u) + jnp.sum(costate * problem.drift(x, u))


def best_control(problem: PathProblem, x: State, costate: State) -> Control:
    """The control that maximises the Hamiltonian within its bounds."""
    fixed = without_gradient((problem, x, costate))
    u, at_low, at_high, curvature = _polished(*fixed, _coordinate_ascent(*fixed))
    low, high = _bounds(problem, x)

    def held(v: Control) -> Control:
        return jnp.where(at_low, low, jnp.where(at_high, high, v))

    def slope(v: Control) -> Control:
        gradient = jax.grad(hamiltonian, 2)(problem, x, held(v), costate)
        return jnp.where(at_low | at_high, v - u, gradient)

    return clipped(held(with_root_derivative(slope, u, curvature)), low, high)


def rates(problem: PathProblem, both: Float[Array, " 2*state"]) -> Float[Array, " 2*state"]:
    """The rates of change of the state and then of the costate."""
    x, costate = jnp.split(both, 2)
    u = best_control(problem, x, costate)

    def along_bounds(y: State) -> Array:
        # A control on a bound moves with it.
        low, high = _bounds(problem, y)
        moved = jnp.where(u <= low, low, jnp.where(u >= high, high, u))
        return hamiltonian(problem, y, moved, costate)

    return jnp.append(problem.drift(x, u), problem.discount * costate - jax.jacfwd(along_bounds)(x))


def _coordinate_ascent(problem: PathProblem, x: State, costate: State) -> Control:
    low, high = _bounds(problem, x)

    def improved(u: Control, j: int) -> Control:
        slope = jax.jacfwd(lambda t: hamiltonian(problem, x, u.at[j].set(t), costate))
        ends = jnp.maximum(low[j], -_FAR), jnp.minimum(high[j], _FAR)
        return u.at[j].set(descend_to_zero(slope, *ends, u[j], 0.0))

    def sweep(_: int, u: Control) -> Control:
        for j in range(len(u)):
            u = improved(u, j)
        return u

    start = jnp.clip(jnp.ones_like(low), low, high).astype(x.dtype)
    return jax.lax.fori_loop(0, 1 if len(start) == 1 else _COUPLED_SWEEPS, sweep, start)


def _polished(problem: PathProblem, x: State, costate: State, u: Control) -> _Peak:
    """Newton steps get the last digits and the coupling."""
    gradient, hessian = jax.grad(hamiltonian, 2), jax.hessian(hamiltonian, 2)
    low, high = _bounds(problem, x)
    slope = gradient(problem, x, u, costate)
    at_low, at_high = (u <= low) & (slope <= 0), (u >= high) & (slope >= 0)
    free, identity = ~(at_low | at_high), jnp.eye(len(u), dtype=u.dtype)
    for _ in range(1 if len(u) == 1 else _COUPLED_NEWTON_STEPS):
        u = jnp.where(at_low, low, jnp.where(at_high, high, u))
        curvature = jnp.where(
            free[:, None] & free[None, :], hessian(problem, x, u, costate), identity
        )
        slope = jnp.where(free, gradient(problem, x, u, costate), 0)
        u -= slope / curvature[0] if len(u) == 1 else jnp.linalg.solve(curvature, slope)
    return _Peak(u, at_low, at_high, curvature)


def _bounds(problem: PathProblem, x: State) -> tuple[Control, Control]:
    low, high = problem.control_bounds(x)
    return jnp.asarray(low), jnp.asarray(high)
