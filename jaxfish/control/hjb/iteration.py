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
from jaxfish.control.chains.schemes import MarkovChain, Scheme, StencilData
from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.grids.node_map import of_any_length
from jaxfish.control.hjb.equation import Equation, Flows, Local, placed
from jaxfish.control.hjb.hamiltonian import Hamiltonian
from jaxfish.control.hjb.maximise import maximise
from jaxfish.control.hjb.newton_guess import can_guess, newton_guesses
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import repeat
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
    scheme, periodic, discount = equation.scheme, equation.grid.periodic, equation.discount
    is_large = value.size >= _GUESS_NODES and settings().newton_guess and not equation.parallel
    looseness = as_array(_LOOSE_SEARCH if is_large else 0, value.dtype)

    def step(now: Iterate) -> Iterate:
        accuracy, data = _begin_step(
            scheme, periodic, discount, now.value, now.status, limits, looseness
        )
        control, (reward, moves) = _improve(equation, data, accuracy, now.control, is_large)
        del data  # the evaluation needs the memory
        chain = equation.chain(moves, noise)
        value, status = _evaluate(
            chain, discount, reward, now.value, now.status, accuracy, limits, equation.sharding
        )
        return Iterate(value, control, status)

    far, no = as_array(jnp.inf, value.dtype), as_array(False, bool)
    status = Status(
        residual=far, last_change=far, steps=as_array(0, jnp.int32), converged=no, done=no
    )
    first = Iterate(*placed((value, control), equation.sharding), status)
    return repeat(
        step, first, lambda now: now.status.done, watch and (lambda now: watch(now.status))
    )


@program
def _begin_step(
    scheme: Scheme,
    periodic: tuple[int, ...],
    discount: Array,
    value: Array,
    status: Status,
    limits: Limits,
    looseness: Array,
) -> tuple[_Accuracy, StencilData]:
    strict_tol = _SEARCH_SHARE * jnp.maximum(limits.tol, jnp.finfo(value.dtype).eps)
    loose_tol = looseness * jnp.minimum(status.residual, _WORST_RESIDUAL)
    is_last = (status.steps >= limits.max_steps) | (status.last_change == 0)
    tol = jnp.where(is_last, strict_tol, jnp.maximum(loose_tol, strict_tol))
    size = jnp.max(abs(value))
    strict = tol <= _SEARCH_MARGIN * strict_tol
    accuracy = _Accuracy(size, tol * discount * size, strict, status.steps > 0)
    return accuracy, scheme._stencil_data(value, periodic)


def _improve(
    equation: Equation, data: StencilData, accuracy: _Accuracy, control: Scalars, is_large: bool
) -> tuple[Scalars, Flows]:
    """The best control at each node, given the value, and what it brings about."""
    if data.shared is not None:
        data = data._replace(shared=of_any_length(data.shared))
    point, guesses = equation.point, None
    if isinstance(equation.scheme, MarkovChain) and settings().newton_guess:
        if is_large and any(can_guess(point, group) for group in point.structure.groups):
            guesses = equation.over_stencils(_guess_at, data, (accuracy.slack,), (control,))
        elif not isinstance(control[0], jax.core.Tracer):
            # With guesses that all failed, a small grid shares a large one's compiled search.
            failed = np.full(control[0].shape, np.nan, control[0].dtype)
            guesses = (failed,) * len(control)
    return equation.over_stencils(_improve_at, data, (accuracy,), (control, guesses))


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
    chain: Chain,
    discount: Array,
    reward: Array,
    value: Array,
    status: Status,
    accuracy: _Accuracy,
    limits: Limits,
    sharding: NamedSharding | None,
) -> tuple[Array, Status]:
    """Judge the value by the improved policy's residual, and correct it unless that is small."""
    residual, size = reward + chain.generator(value) - discount * value, accuracy.size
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
