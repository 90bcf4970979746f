"""The second half of a policy step: judge the value at each node, and correct it.

This half knows the grid's shape but not the model.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array

from jaxfish.control.chains.chain import Flows, Noise
from jaxfish.control.chains.solvers.krylov import Correction
from jaxfish.control.chains.solvers.linear import (
    MOST_BY_LINES,
    correction,
    has_stopped_gaining,
    lines_may_fail,
    magnitudes,
    perpetuity,
)
from jaxfish.control.grids.nodes import variation_over_grid
from jaxfish.control.hjb.equation import Equation, placed
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import when
from jaxfish.core.model import as_array

_OFFSET = 100  # times its variation: the rest of a value is a constant, which excuses no error
_NEGLIGIBLE = 1e-12  # of the largest value
_STALLED = 200  # in units of eps × a node's magnitude: a correction that is nothing but rounding
_ROUNDING = 8  # in units of eps × the terms of a node's residual: the rounding in it


class Limits(NamedTuple):
    """When the iteration ends. They are arrays, so that a new value compiles nothing."""

    tol: Array
    max_steps: Array


class Status(NamedTuple):
    """How far the iteration has come.

    Attributes:
        last_change: the largest entry of the last correction, each on its own node's scale.
        stalled: whether that correction was nothing but rounding.
        lines_failed: whether a diffusion must be corrected by sweeps from now on.
    """

    residual: Array
    last_change: Array
    stalled: Array
    steps: Array
    converged: Array
    done: Array
    lines_failed: Array


class Evaluation(NamedTuple):
    value: Array
    status: Status


def first_status(dtype: np.dtype) -> Status:
    far, no, zero = as_array(np.inf, dtype), as_array(False, bool), as_array(0, np.int32)
    return Status(far, far, stalled=no, steps=zero, converged=no, done=no, lines_failed=no)


class Accuracy(NamedTuple):
    """What one step asks of the search for controls.

    Attributes:
        size: the largest value.
        slack: how far below its maximum the search may leave the Hamiltonian, for each unit of a
            node's `own_scale`.
        strict: whether that is little enough to end on.
        has_policy: whether the value comes from evaluating the policy that the search starts at.
        furthest: how many of its units a control may go towards a distant bound.
    """

    size: Array
    slack: Array
    strict: Array
    has_policy: Array
    furthest: Array


def own_scale(magnitude: Array, variation: Array) -> Array:
    """What a node's errors are measured against, in units of the value."""
    return jnp.minimum(magnitude, _OFFSET * variation)


def evaluator(
    equation: Equation, noise: Noise, limits: Limits
) -> Callable[[Flows, Array, Status, Accuracy], Evaluation]:
    """`evaluated` for one grid. From Python, sweeps are not compiled unless lines fail."""
    fixed = noise, equation.grid.periodic, equation.discount, limits, equation.sharding
    first_try, by_sweeps = evaluated.bound(True, *fixed), evaluated.bound(False, *fixed)

    def evaluate(flows: Flows, value: Array, status: Status, accuracy: Accuracy) -> Evaluation:
        found = first_try(flows, value, status, accuracy)
        if not lines_may_fail(noise.reach, value.ndim):
            return found
        has_failed = found.status.lines_failed
        return when(has_failed, lambda: by_sweeps(flows, value, status, accuracy), found)

    return evaluate


@program
def evaluated(
    by_lines: bool,
    noise: Noise,
    periodic: tuple[int, ...],
    discount: Array,
    limits: Limits,
    sharding: NamedSharding | None,
    flows: Flows,
    value: Array,
    status: Status,
    accuracy: Accuracy,
) -> Evaluation:
    """Judge the value by the improved policy's residual, and correct it unless that is small.

    If this is `by_lines` and they fail, only `lines_failed` counts, and it must be done again.
    """
    (reward, chain), size = noise.joined(flows, periodic), accuracy.size
    residual = chain.residual(reward, discount, value)
    # A sum notices NaN on every backend, which a maximum does not.
    worst = jnp.max(abs(residual)) + 0 * jnp.sum(residual)
    magnitude, least = magnitudes(value, perpetuity(chain, discount, reward))
    if chain.ending is not None:  # far from a boundary, its payoff's worth falls towards underflow
        least = jnp.maximum(least, _NEGLIGIBLE * size)
    weighed, eps = jnp.maximum(magnitude, least), jnp.finfo(value.dtype).eps

    def is_small_everywhere() -> Array:
        variation = variation_over_grid(value, periodic)
        scale = jnp.minimum(jnp.maximum(own_scale(magnitude, variation), least), size)
        # Rounding reaches a node from the values further along its path, too.
        terms = discount * (weighed + variation) + chain.expected(abs(value), -abs(value))
        rounding = jnp.where(status.stalled, _ROUNDING * eps * terms, 0)
        return jnp.all(abs(residual) <= limits.tol * discount * scale + rounding)

    could_pass = (worst <= limits.tol * discount * size) | status.stalled
    small = jax.lax.cond(could_pass, is_small_everywhere, lambda: jnp.asarray(False))
    converged = small & accuracy.strict
    done = converged | ~jnp.isfinite(worst) | (status.steps >= limits.max_steps)
    has_given_up = status.lines_failed | (status.steps >= MOST_BY_LINES)
    has_given_up &= lines_may_fail(chain.reach, value.ndim)
    change, has_failed = jax.lax.cond(
        done | small | (by_lines & has_given_up),
        lambda: Correction(jnp.zeros_like(value), jnp.asarray(False)),
        lambda: correction(
            chain, discount, residual, weighed, parallel=sharding is not None, by_lines=by_lines
        ),
    )
    largest = jnp.max(abs(change) / weighed)
    corrected = placed(value + change, sharding)
    status = Status(
        residual=jnp.where(worst == 0, 0, worst / (discount * jnp.where(size > 0, size, 1))),
        last_change=largest,
        stalled=(largest <= _STALLED * eps) | has_stopped_gaining(largest, status.last_change),
        steps=status.steps + (~(done | small)).astype(status.steps.dtype),
        converged=converged,
        done=done,
        lines_failed=has_failed | has_given_up | (not by_lines),
    )
    return Evaluation(corrected, status)
