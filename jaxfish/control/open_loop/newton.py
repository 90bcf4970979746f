"""Damped Newton steps on the shooting equations.

The shot and its Jacobian, which take long to compile, appear in just one place: the line search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfish.control.open_loop.shooting import Goal, Shooting, Shot
from jaxfish.core.jit.tracing import chosen

_MOST_STEPS = 40
_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01)  # of a Newton step, the best of which is taken
_TOLERANCE_POWER = 0.6  # from a residual of eps to this power, one more step leaves only rounding


class Iterate(NamedTuple):
    unknown: Float[Array, " unknown"]
    shot: Shot
    jacobian: Float[Array, "unknown unknown"]
    merit: Float[Array, ""]  # the sum of squared residuals; infinite in place of NaN


class _Newton(NamedTuple):
    steps: Int[Array, ""]
    iterate: Iterate
    found: Bool[Array, ""]
    done: Bool[Array, ""]


class _LineSearch(NamedTuple):
    tried: Int[Array, ""]
    best: Iterate


def untried(shooting: Shooting, unknown: Array) -> Iterate:
    """An iterate at `unknown` that any real one beats."""
    identity = jnp.eye(len(unknown), dtype=unknown.dtype)
    return Iterate(unknown, shooting.no_shot(), identity, jnp.asarray(jnp.inf, unknown.dtype))


def solved(shooting: Shooting, guess: Array, goal: Goal) -> tuple[Iterate, Bool[Array, ""]]:
    """The last iterate, and whether it is a root. A guess of NaN is given up at once."""
    tolerance = jnp.finfo(guess.dtype).eps ** _TOLERANCE_POWER

    def step(now: _Newton) -> _Newton:
        residual = now.iterate.shot.residual
        found = abs(residual).max() <= tolerance
        # The first step has no length, and only fires the shot at the guess.
        change = jnp.where(now.steps == 0, 0, jnp.linalg.solve(now.iterate.jacobian, residual))
        best = _line_search(shooting, goal, now.iterate, change, full_step_only=found)
        return _Newton(now.steps + 1, best, found, found | ~(best.merit < now.iterate.merit))

    first = _Newton(jnp.int32(0), untried(shooting, guess), jnp.bool(False), jnp.isnan(guess[0]))
    last = jax.lax.while_loop(lambda now: ~now.done & (now.steps <= _MOST_STEPS), step, first)
    return last.iterate, last.found


def _line_search(
    shooting: Shooting, goal: Goal, start: Iterate, change: Array, full_step_only: Array
) -> Iterate:
    """The best iterate along the step `-change`, or `start` if there is none better."""
    lengths = jnp.array(_LENGTHS, change.dtype)

    def worth_trying(now: _LineSearch) -> Array:
        # If the equations were linear, a step of length t would leave (1 - t)² of the merit.
        promising = (1 - lengths[now.tried]) ** 2 * start.merit < now.best.merit
        return (now.tried == 0) | (promising & ~full_step_only & (now.tried < len(lengths)))

    def attempt(now: _LineSearch) -> _LineSearch:
        trial = _linearised(shooting, start.unknown - lengths[now.tried] * change, goal)
        return _LineSearch(now.tried + 1, chosen(trial.merit < now.best.merit, trial, now.best))

    return jax.lax.while_loop(worth_trying, attempt, _LineSearch(jnp.int32(0), start)).best


def _linearised(shooting: Shooting, unknown: Array, goal: Goal) -> Iterate:
    def residual(unknown: Array) -> tuple[Array, Shot]:
        shot = shooting.shot(unknown, goal)
        return shot.residual, shot

    jacobian, shot = jax.jacfwd(residual, has_aux=True)(unknown)
    merit = jnp.sum(shot.residual**2)
    return Iterate(unknown, shot, jacobian, jnp.where(jnp.isnan(merit), jnp.inf, merit))
