"""Sharpen a rest point of a solved policy to an exact optimal steady state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.implicit import with_root_derivative, without_gradient

_NEWTON_STEPS = 20


def sharpened(point: Pointwise, x: Array, u: Array, on_floor: Array) -> tuple[Array, Array, Array]:
    """The state and control near (x, u) that meet Pontryagin's conditions, and whether they do.

    The conditions are drift = 0, discount × costate = ∂H/∂x and ∂H/∂u = 0. States `on_floor` stay
    there, and so do controls on a bound.
    """
    n, fixed, eps = point.states, without_gradient(point), jnp.finfo(x.dtype).eps
    low, high = map(jnp.stack, fixed.bounds(tuple(x)))
    at_low, at_high = (abs(u - end) <= 100 * eps * abs(u) for end in (low, high))
    pinned = at_low | at_high
    moves = jnp.array([[j in moved for j in range(point.controls)] for moved in point.moved_by])
    extinct = on_floor & ~jnp.any(moves & ~pinned[None, :], axis=1)

    def applied(point: Pointwise, y: Array, v: Array) -> Array:
        low, high = map(jnp.stack, point.bounds(tuple(y)))
        return jnp.where(at_low, low, jnp.where(at_high, high, v))

    def conditions(point: Pointwise, unknown: Array) -> Array:
        y, costate, v = jnp.split(unknown, [n, 2 * n])

        def hamiltonian(y: Array, v: Array) -> tuple[Array, Array]:
            arguments = tuple(jnp.where(on_floor, x, y)), tuple(applied(point, y, v))
            drift = jnp.stack(point.drift(*arguments))
            return point.reward(*arguments) + jnp.sum(costate * drift), drift

        (by_state, by_control), drift = jax.jacfwd(hamiltonian, (0, 1), has_aux=True)(y, v)
        return jnp.concatenate(
            [
                jnp.where(on_floor, y - x, by_state - point.problem.discount * costate),
                jnp.where(extinct, costate, drift),
                jnp.where(pinned, v - u, by_control),
            ]
        )

    def newton(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        unknown = state[0]
        miss, slope = conditions(fixed, unknown), jax.jacfwd(conditions, 1)(fixed, unknown)
        # The conditions are linear in the costate, so the first step fits that alone.
        columns = slope[:, n : 2 * n]
        fitted = jnp.zeros_like(unknown).at[n : 2 * n].set(jnp.linalg.lstsq(columns, miss)[0])
        change = jnp.where(count == 0, fitted, jnp.linalg.solve(slope, miss))
        return unknown - change, change, slope

    guess = jnp.concatenate([x, jnp.zeros_like(x), u])
    first = guess, guess, jnp.eye(len(guess), dtype=x.dtype)
    root, change, slope = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, first)
    found = jnp.all(
        abs(change[:n]) <= eps**0.5 * (abs(root[:n]) + 1e-3 * abs(root[:n]).max() + eps)
    )
    v = applied(fixed, root[:n], root[2 * n :])
    low, high = map(jnp.stack, fixed.bounds(tuple(root[:n])))
    found &= jnp.isfinite(root).all() & jnp.all((v >= low) & (v <= high))
    root, slope = jnp.where(found, root, guess), jnp.where(found, slope, first[2])
    root = with_root_derivative(lambda unknown: conditions(point, unknown), root, slope)
    y = jnp.where(on_floor, x, root[:n])
    return y, applied(point, y, root[2 * n :]), found
