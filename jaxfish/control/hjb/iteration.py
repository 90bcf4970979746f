"""Policy iteration on one grid: improve the policy at each node, and then correct the value.

The first half of a step knows the model but not the grid's shape. The second knows the shape but
not the model. They are separate programs, so that neither is compiled again for the other's sake.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain, Jump
from jaxfish.control.chains.linear import correction
from jaxfish.control.chains.schemes import MarkovChain
from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.hjb.equation import Equation, Flows, Local, placed
from jaxfish.control.hjb.hamiltonian import Hamiltonian
from jaxfish.control.hjb.maximise import maximise
from jaxfish.control.hjb.newton_guess import can_guess, newton_guesses
from jaxfish.core.errors import plain
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import array_module, is_traced, repeat
from jaxfish.core.model import Scalars, as_array
from jaxfish.core.settings import settings

_GUESS_NODES = 100_000  # on fewer, Newton's guess saves less time than it takes to compile
_SEARCH_SHARE = 0.02  # of `tol`: what the search for controls may leave at the end...
_SEARCH_MARGIN = 10  # ...or this many times as much, which is still a fifth of it
_LOOSE_SEARCH = 1e-4  # of the last residual: a search that is good enough until the end is near
_WORST_RESIDUAL = 10  # a larger one, as at the start, loosens the search no further
_STALLED = 200  # in units of eps × the value's size: a correction that is nothing but rounding
_ROUNDING = 16  # in the same units: the rounding in one node's residual, for each unit of rate


class Limits(NamedTuple):
    tol: Array
    max_steps: Array


class Status(NamedTuple):
    """How far the iteration has come. `last_change` is the largest entry of the last correction."""

    residual: Array
    last_change: Array
    steps: Array
    converged: Array
    done: Array


class Iterate(NamedTuple):
    value: Array
    control: Scalars
    status: Status


class _Accuracy(NamedTuple):
    """What one step asks of the search for controls.

    Attributes:
        size: the largest value, which the tolerances are shares of.
        slack: how far below its maximum the search may leave the Hamiltonian.
        strict: whether that is little enough to end on.
        has_policy: whether the value comes from evaluating the policy that the search starts at.
    """

    size: Array
    slack: Array
    strict: Array
    has_policy: Array


def iterate(
    equation: Equation,
    noise: tuple[Jump, ...],
    value: Array,
    control: Scalars,
    limits: Limits,
    watch: Callable[[Status], None] | None = None,
) -> Iterate:
    """Improve and evaluate policies until max |residual| ≤ tol × discount × max |value|."""
    is_large = value.size >= _GUESS_NODES and settings().newton_guess and not equation.parallel
    improve, discount = _improvement(equation, is_large), equation.discount
    evaluate = _evaluate.bound(noise, equation.grid.periodic, discount, limits, equation.sharding)

    def step(now: Iterate) -> Iterate:
        accuracy = _accuracy(now, discount, limits, _LOOSE_SEARCH if is_large else 0.0)
        control, flows = improve(now, accuracy)
        value, status = evaluate(flows, now.value, now.status, accuracy)
        return Iterate(value, control, Status(*map(plain, status)))

    far, no = as_array(jnp.inf, value.dtype), as_array(False, bool)
    status = Status(
        residual=far, last_change=far, steps=as_array(0, jnp.int32), converged=no, done=no
    )
    first = Iterate(*placed((value, control), equation.sharding), status)
    return repeat(
        step, first, lambda now: now.status.done, watch and (lambda now: watch(now.status))
    )


def _accuracy(now: Iterate, discount: Array, limits: Limits, looseness: float) -> _Accuracy:
    xp = array_module(now, discount, limits)
    value, residual, last_change, steps = map(xp.asarray, (now.value, *now.status[:3]))
    discount, tol, max_steps = map(xp.asarray, (discount, *limits))
    strict_tol = _SEARCH_SHARE * xp.maximum(tol, xp.finfo(value.dtype).eps)
    loose_tol = looseness * xp.minimum(residual, _WORST_RESIDUAL)
    is_last = (steps >= max_steps) | (last_change == 0)
    tol = xp.where(is_last, strict_tol, xp.maximum(loose_tol, strict_tol))
    size = xp.maximum(value.max(), -value.min())
    return _Accuracy(size, tol * discount * size, tol <= _SEARCH_MARGIN * strict_tol, steps > 0)


def _improvement(
    equation: Equation, is_large: bool
) -> Callable[[Iterate, _Accuracy], tuple[Scalars, Flows]]:
    """A function for the best control at each node, given the value, and what it brings about."""
    guess, search = equation.stencil_map(_guess_at), equation.stencil_map(_improve_at)
    point, takes_guesses = equation.point, isinstance(equation.scheme, MarkovChain)
    takes_guesses &= any(can_guess(point, group) for group in point.structure.groups)

    def improve(now: Iterate, accuracy: _Accuracy) -> tuple[Scalars, Flows]:
        guesses = None
        if takes_guesses and is_large:
            guesses = guess(now.value, (accuracy.slack,), (now.control,))
        elif takes_guesses and settings().newton_guess and not is_traced(now):
            # With guesses that all failed, a small grid shares a large one's compiled search.
            guesses = (np.full(now.value.shape, np.nan, now.value.dtype),) * point.controls
        return search(now.value, (accuracy,), (now.control, guesses))

    return improve


def _guess_at(stencil: Stencil, local: Local, slack: Array, old: Scalars) -> Scalars:
    return newton_guesses(local.point, stencil, old, slack)


def _improve_at(
    stencil: Stencil, local: Local, accuracy: _Accuracy, old: Scalars, guesses: Scalars | None
) -> tuple[Scalars, Flows]:
    u = maximise(local.point, stencil, old, accuracy.slack, guesses)
    if accuracy.size.dtype == jnp.float32:
        objective = Hamiltonian(local.point, stencil, local.point.all_controls)
        error = jnp.finfo(jnp.float32).eps * accuracy.size
        stay = accuracy.has_policy & _is_rounding(objective, old, u, error)
        u = tuple(jnp.where(stay, *pair) for pair in zip(old, u, strict=True))
    reward, moves = local.flows(stencil.node, u)
    # A control that failed must show in the residual, even if the reward does not depend on it.
    return u, Flows(jnp.where(jnp.isfinite(sum(u)), reward, jnp.nan), moves)


def _is_rounding(objective: Hamiltonian, old: Scalars, new: Scalars, error: Array) -> Array:
    """Whether an `error` in the values could explain the gain. Bang-bang policies cycle on that."""
    gaps = objective.stencil.node.gap_above
    changes = zip(objective.drift(old), objective.drift(new), gaps, strict=True)
    return objective(new) - objective(old) <= error * sum(abs(b - a) / gap for a, b, gap in changes)


@program
def _evaluate(
    noise: tuple[Jump, ...],
    periodic: tuple[int, ...],
    discount: Array,
    limits: Limits,
    sharding: NamedSharding | None,
    flows: Flows,
    value: Array,
    status: Status,
    accuracy: _Accuracy,
) -> tuple[Array, Status]:
    """Judge the value by the improved policy's residual, and correct it unless that is small."""
    chain = flows.moves.with_noise(noise, periodic)
    residual, size = flows.reward + chain.generator(value) - discount * value, accuracy.size
    # A sum notices NaN on every backend, which a maximum does not.
    worst = jnp.max(abs(residual)) + 0 * jnp.sum(residual)
    allowed = limits.tol * discount * size
    stalled = status.last_change <= _STALLED * jnp.finfo(value.dtype).eps * size
    small = (worst <= allowed) | jax.lax.cond(
        stalled,
        lambda: _only_rounding_is_left(chain, discount, residual, allowed, size),
        lambda: jnp.asarray(False),
    )
    converged = small & accuracy.strict
    done = converged | ~jnp.isfinite(worst) | (status.steps >= limits.max_steps)
    change = jax.lax.cond(
        done | small,
        lambda: jnp.zeros_like(value),
        lambda: correction(chain, discount, residual, parallel=sharding is not None),
    )
    return placed(value + change, sharding), Status(
        residual=jnp.where(worst == 0, 0, worst / (discount * jnp.where(size > 0, size, 1))),
        last_change=jnp.max(abs(change)),
        steps=status.steps + (~(done | small)).astype(status.steps.dtype),
        converged=converged,
        done=done,
    )


def _only_rounding_is_left(
    chain: Chain, discount: Array, residual: Array, allowed: Array, size: Array
) -> Array:
    rounding = _ROUNDING * jnp.finfo(size.dtype).eps * size * (discount + chain.leaving_rate())
    return jnp.all(abs(residual) <= allowed + rounding)
