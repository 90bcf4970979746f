"""Sharpen a rest point of a solved policy to an exact optimal steady state.

Pontryagin's conditions at rest are drift = 0, discount × costate = ∂H/∂x and ∂H/∂u = 0. The
unknowns are the state, the costate and the control, in that order. For a problem in years the drift
is a year's change, and the discount the rate of interest, 1 / discount_factor - 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.implicit import with_root_derivative
from jaxfish.core.model import Control, State

_NEWTON_STEPS = 20  # from within a cell of the root, about five are enough
_ON_BOUND = 100  # in eps: how far interpolation can move a control off its bound
_LEAST_SCALE = 1e-3  # of the largest state: the scale on which a state near zero is judged


class ActiveSet(NamedTuple):
    """The grid's rest point, and the constraints that bind there. They go on binding."""

    state: State
    control: Control
    on_floor: Bool[Array, " state"]
    at_low: Bool[Array, " control"]
    at_high: Bool[Array, " control"]


class Root(NamedTuple):
    """A solution of the conditions if it was `found`, and their Jacobian there."""

    unknown: Float[Array, " unknown"]
    jacobian: Float[Array, "unknown unknown"]
    found: Bool[Array, ""]


class _Newton(NamedTuple):
    unknown: Float[Array, " unknown"]
    change: Float[Array, " unknown"]
    jacobian: Float[Array, "unknown unknown"]


def active_set(point: Pointwise, x: State, u: Control, on_floor: Array) -> ActiveSet:
    rounding = _ON_BOUND * jnp.finfo(x.dtype).eps * abs(u)
    at_low, at_high = (abs(u - bound) <= rounding for bound in _bounds(point, x))
    return ActiveSet(x, u, on_floor, at_low, at_high)


def sharpened(point: Pointwise, active: ActiveSet) -> Root:
    """The root of the conditions near the grid's rest point, by Newton's method."""
    costates = slice(point.states, 2 * point.states)

    def step(count: Array, now: _Newton) -> _Newton:
        jacobian, residual = jax.jacfwd(
            lambda unknown: (_conditions(point, active, unknown),) * 2, has_aux=True
        )(now.unknown)
        # The conditions are linear in the costate, so the first step fits that alone.
        fit = jnp.linalg.lstsq(jacobian[:, costates], residual)[0]
        first = jnp.zeros_like(residual).at[costates].set(fit)
        change = jnp.where(count == 0, first, jnp.linalg.solve(jacobian, residual))
        return _Newton(now.unknown - change, change, jacobian)

    guess = jnp.concatenate([active.state, jnp.zeros_like(active.state), active.control])
    identity = jnp.eye(len(guess), dtype=guess.dtype)
    last = jax.lax.fori_loop(0, _NEWTON_STEPS, step, _Newton(guess, guess, identity))
    found = _is_root(point, active, last)
    return Root(
        jnp.where(found, last.unknown, guess), jnp.where(found, last.jacobian, identity), found
    )


def differentiable(point: Pointwise, active: ActiveSet, root: Root) -> Root:
    """`root`, with its derivative in the parameters of `point`."""
    unknown = with_root_derivative(
        lambda unknown: _conditions(point, active, unknown), root.unknown, root.jacobian
    )
    return root._replace(unknown=unknown)


def state_and_control(point: Pointwise, active: ActiveSet, unknown: Array) -> tuple[State, Control]:
    x = jnp.where(active.on_floor, active.state, unknown[: point.states])
    return x, _applied(point, active, x, unknown[2 * point.states :])


def _conditions(point: Pointwise, active: ActiveSet, unknown: Array) -> Array:
    x, costate, u = jnp.split(unknown, [point.states, 2 * point.states])

    def hamiltonian(x: State, u: Control) -> tuple[Array, State]:
        state = tuple(jnp.where(active.on_floor, active.state, x))
        control = tuple(_applied(point, active, x, u))
        drift = jnp.stack(point.drift(state, control))
        return point.reward(state, control) + jnp.sum(costate * drift), drift

    (by_state, by_control), drift = jax.jacfwd(hamiltonian, (0, 1), has_aux=True)(x, u)
    pinned = active.at_low | active.at_high
    # No free control moves an extinct stock, so its drift says nothing and its costate is idle.
    moves = np.array([[j in moved for j in range(point.controls)] for moved in point.moved_by])
    extinct = active.on_floor & ~jnp.any(~pinned[None, :] & moves, axis=1)
    interest = point.discount / (1 - point.discount) if point.is_discrete else point.discount
    adjoint = by_state - interest * costate
    return jnp.concatenate(
        [
            jnp.where(active.on_floor, x - active.state, adjoint),
            jnp.where(extinct, costate, drift),
            jnp.where(pinned, u - active.control, by_control),
        ]
    )


def _is_root(point: Pointwise, active: ActiveSet, last: _Newton) -> Array:
    """Whether the state has stopped changing, with the control inside its bounds."""
    n, eps = point.states, jnp.finfo(last.unknown.dtype).eps
    x = last.unknown[:n]
    scale = abs(x) + _LEAST_SCALE * abs(x).max() + eps
    settled = jnp.all(abs(last.change[:n]) <= eps**0.5 * scale)
    u, (low, high) = _applied(point, active, x, last.unknown[2 * n :]), _bounds(point, x)
    return settled & jnp.isfinite(last.unknown).all() & jnp.all((u >= low) & (u <= high))


def _applied(point: Pointwise, active: ActiveSet, x: State, u: Control) -> Control:
    """`u`, except that a control on a bound moves with the bound."""
    low, high = _bounds(point, x)
    return jnp.where(active.at_low, low, jnp.where(active.at_high, high, u))


def _bounds(point: Pointwise, x: State) -> tuple[Control, Control]:
    low, high = point.bounds(tuple(x))
    return jnp.stack(low), jnp.stack(high)
