"""The risk of collapse under a given policy, on the grid."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.linear import evaluate
from jaxfish.control.chains.schemes import Scheme
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.grids.nodes import Node
from jaxfish.control.hjb.equation import Equation, Local
from jaxfish.control.hjb.stopped_nodes import at_the_node
from jaxfish.control.policies.feasible_control import (
    Feedback,
    Policy,
    Scheduled,
    depends_on_time,
    require_within_horizon,
    start_time,
)
from jaxfish.control.policies.policy_chain import Outcome, chain_under, equation_for
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import fail_if, fail_unless_positive, plain, require_count
from jaxfish.core.jit.programs import program, runs_now
from jaxfish.core.model import Scalar, as_array

_AT_LIMIT = 1e-4  # of a cell: a node this far above a limit is on it, but for rounding
_RISK_TOL = 0.02  # of each time step's change, whose own error is larger


def collapse_risk(
    problem: Problem,
    policy: Policy,
    grid: Grid | None = None,
    *,
    limits: Sequence[Scalar | None] | None = None,
    years: Scalar,
    scheme: Scheme | None = None,
    time_steps: int = 100,
) -> GridFunction:
    """The probability that the problem stops, or some stock falls to its limit, within `years`.

    `limits` has an entry for each state, None where there is no limit. A limit acts at the last
    node at or below it. The backward equation is solved in `time_steps` implicit steps, or year by
    year for a `DiscreteProblem`. The years of `solution.at(t)` begin at time t.
    """
    equation, function = equation_for(problem, policy, grid, scheme)
    dtype, floor = equation.discount.dtype, _floor(equation, limits)
    length = fail_unless_positive(as_array(years, dtype), "years must be greater than zero.")
    if equation.point.is_discrete:
        steps = require_count("A DiscreteProblem's years", years)
    else:
        steps = require_count("time_steps", time_steps)
    start = start_time(function, dtype)
    if isinstance(function, Scheduled):
        function = require_within_horizon(function, plain(start) + plain(length))
    traced = not runs_now(equation, function, floor, length)
    return _risk(equation, function, floor, start, length, steps, traced).checked()


def _floor(equation: Equation, limits: Sequence[Scalar | None] | None) -> Array:
    states, stops = equation.grid.ndim, equation.point.structure.stops
    if limits is None and not stops:
        raise ValueError("Say what a collapse is: pass limits, or give the problem `stopped`.")
    limits = [None] * states if limits is None else limits
    if len(limits) != states:
        raise ValueError(f"limits needs {states} entries: a number or None per state.")
    floor = as_array([-np.inf if x is None else x for x in limits], equation.discount.dtype)
    unreachable = ~(plain(floor) >= plain(equation.grid.lower)).any() & (not stops)
    return fail_if(floor, unreachable, "Every limit lies below the grid: extend it downward.")


@program
def _risk(
    equation: Equation,
    policy: Feedback,
    floor: Array,
    start: Array,
    years: Array,
    steps: int,
    traced: bool,
) -> Outcome:
    equation, length = equation.ready(), years / steps
    below = equation.over_nodes(_is_below_at, (floor,))

    def at_time(time: Array) -> tuple[Array, Chain]:
        """The share of each node that has collapsed, and the chain of those above the limits."""
        now = equation.at(time)
        ended = below if now.ending is None else jnp.maximum(below, 1 - now.ending.alive)
        return ended, chain_under(now, policy, time).scaled(1 - below, floor.dtype)

    is_timed = equation.point.time is not None or depends_on_time(policy)
    fixed = None if is_timed else at_time(start)

    def step(risk: Array, time: Array) -> tuple[Array, Array]:
        ended, chain = fixed or at_time(time)
        is_sound = jnp.isfinite(chain.leaving_rate()).all()
        risk = risk if equation.point.is_discrete else jnp.where(ended == 1, 1, risk)
        source = chain.generator(risk) + (0 if chain.ending is None else chain.ending)
        if equation.point.is_discrete:
            return risk + source / (1 - equation.point.discount), is_sound
        change = evaluate(chain, 1 / length, source, _RISK_TOL, everywhere=False, throw=traced)
        return risk + change, is_sound

    times = start + length * jnp.arange(steps, dtype=start.dtype)
    last = (fixed or at_time(start + years))[0]
    risk, is_sound = jax.lax.scan(jax.checkpoint(step), last, times, reverse=True)
    if (ending := equation.at(start).ending) is not None:
        risk = at_the_node(jnp, ending, risk, 1)
    risk = jnp.where(risk < 0, 0, jnp.where(risk > 1, 1, risk))
    return Outcome(GridFunction(equation.grid, risk), ~is_sound.all())


def _is_below_at(node: Node, local: Local, floor: Array) -> Array:
    margin = _AT_LIMIT * jnp.stack(node.gap_above)
    return jnp.any(jnp.stack(node.state) <= floor + margin).astype(floor.dtype)
