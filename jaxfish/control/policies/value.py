"""The value of a given policy, on the grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.schemes import Scheme
from jaxfish.control.chains.solvers.linear import evaluate
from jaxfish.control.grids.grid import Grid, with_time
from jaxfish.control.grids.interpolation import GridFunction, at_time
from jaxfish.control.hjb.checks import diagnose
from jaxfish.control.hjb.checks.edges import Edges, edge_effects
from jaxfish.control.hjb.checks.room import require_room
from jaxfish.control.hjb.checks.shocks import quadrature_error, share_of
from jaxfish.control.hjb.equation import Equation
from jaxfish.control.hjb.horizon.checks import edges_over_time, quadrature_error_over_time
from jaxfish.control.hjb.horizon.steps import (
    as_rows,
    at_horizon,
    at_step,
    time_corrections,
    value_before,
)
from jaxfish.control.hjb.horizon.times import horizon_of, times_up_to, with_horizon
from jaxfish.control.hjb.stopped_nodes import at_the_node
from jaxfish.control.policies.feasible_control import (
    Feedback,
    Policy,
    Scheduled,
    depends_on_time,
    require_within_horizon,
    start_time,
)
from jaxfish.control.policies.policy_chain import Unchecked, control_under, equation_for
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import fail_if, plain
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.programs import program, runs_now
from jaxfish.core.model import Scalar, Scalars, as_array
from jaxfish.core.ranges import TOLERANCE


class _Valued(NamedTuple):
    table: Unchecked
    edges: Edges
    by_shocks: Array


def policy_value(
    problem: Problem,
    policy: Policy,
    grid: Grid | None = None,
    *,
    scheme: Scheme | None = None,
    tol: Scalar = 1e-7,
    horizon: float | None = None,
    time_steps: int | None = None,
) -> GridFunction:
    """The expected discounted reward of following `policy`, for ever or up to a horizon.

    Args:
        problem: a `ControlProblem` or a `DiscreteProblem`. It need not be the one that was solved.
        policy: a solution, any function from one state (and perhaps `time`) to its control, or
            None for no control. `solution.at(t)` is valued at time t.
        grid: by default the policy's own, or else the problem's `default_grid`.
        scheme: by default the solution's, or else as in `solve`.
        tol: with no horizon, the error allowed at each node, as a share of its own scale.
        horizon: the years until the problem ends. By default the solution's, or else the problem's.
        time_steps: implicit steps to the horizon. By default the solution's, or else as in `solve`.

    Returns:
        The value as a function of the starting state, in the value's unit.
    """
    equation, function = equation_for(problem, policy, grid, scheme)
    dtype = equation.discount.dtype
    times: Array | None
    if isinstance(function, Scheduled) and horizon is None and time_steps is None:
        times = function.times
    else:
        if isinstance(function, Scheduled):
            horizon = float(function.times[-1]) if horizon is None else horizon
            function = require_within_horizon(function, horizon)
        times = times_up_to(equation.point, horizon_of(problem, horizon), time_steps, dtype)
    if times is None and depends_on_time(function):
        raise ValueError("The policy depends on time, so pass a horizon.")
    point = diagnose.with_sound_discount(with_horizon(equation.point, times))
    equation = equation._replace(point=point)
    tol = as_array(tol, dtype)
    tol = fail_if(tol, ~(plain(tol) >= 0), "tol must be zero or more.")
    TOLERANCE.require("tol", tol)
    traced = not runs_now(equation, function, tol)
    if times is None:
        found = _for_ever(equation, function, tol, traced)
    else:
        require_room(equation.point, equation.grid, equation.scheme, dtype.itemsize, times=times)
        found = _up_to_horizon(equation, function, times, start_time(function, dtype), traced)
    value = found.table.checked()
    diagnose.warn_of_edges(equation.point, equation.grid, found.edges)
    diagnose.warn_of_quadrature(equation.point, equation.scheme, found.by_shocks)
    return value


@program
def _for_ever(equation: Equation, policy: Feedback, tol: Array, traced: bool) -> _Valued:
    """If `traced`, a derivative may follow, and its own linear solve must be able to raise."""
    equation = equation.ready()
    control, noise = control_under(equation, policy, None), equation.noise()

    def value_under(equation: Equation) -> tuple[Array, Array]:
        reward, chain = equation.under(control, noise)
        value = evaluate(chain, equation.discount, reward, tol, throw=traced)
        return value, ~jnp.isfinite(reward + chain.leaving_rate()).all()

    value, is_bad = value_under(equation)
    if equation.scheme._is_corrected:
        value, _ = value_under(equation.corrected(value))
    fixed, noise, held, control = without_gradient((equation, noise, value, control))
    return _Valued(
        Unchecked(GridFunction(equation.grid, _own_value(equation, value)), is_bad),
        edge_effects(fixed, noise, held, control),
        share_of(quadrature_error(fixed, held, control), held),
    )


@program
def _up_to_horizon(
    equation: Equation, policy: Feedback, times: Array, start: Array, traced: bool
) -> _Valued:
    equation = equation.ready()
    values, control, is_sound = _over_time(equation, policy, times, traced)
    if equation.scheme._is_corrected:
        values, _, _ = _over_time(equation._replace(first_order=values), policy, times, traced)
    whole = GridFunction(with_time(equation.grid, times), values)
    value = _own_value(equation.at(start), at_time(whole, equation.grid, start).values)
    fixed, times, held, control = without_gradient((equation, times, values, control))
    return _Valued(
        Unchecked(GridFunction(equation.grid, value), ~is_sound.all()),
        edges_over_time(fixed, times, held, control),
        share_of(quadrature_error_over_time(fixed, times, held, control), held),
    )


def _over_time(
    equation: Equation, policy: Feedback, times: Array, traced: bool
) -> tuple[Array, Scalars, Array]:
    """The value and the control at each time, and whether each step was finite."""

    @jax.checkpoint
    def step(later: Array, row: tuple) -> tuple[Array, tuple[Array, Scalars, Array]]:
        time, length, correction = row
        now = at_step(equation, time, correction)
        control = control_under(now, policy, time)
        flows = now.flows(control)
        value = value_before(now, flows, later, length, correction, throw=traced)
        reward, chain = now.noise().joined(flows, now.grid.periodic)
        return value, (value, control, jnp.isfinite(reward + chain.leaving_rate() + later).all())

    final = at_horizon(equation.at(times[-1]))
    rows = times[:-1], jnp.diff(times), time_corrections(equation, times)
    _, (values, control, is_sound) = jax.lax.scan(step, final, rows, reverse=True)
    return as_rows(values, final), tuple(as_rows(u, u[-1]) for u in control), is_sound


def _own_value(equation: Equation, value: Array) -> Array:
    ending = equation.ending
    return value if ending is None else at_the_node(jnp, ending, value, ending.payoff)
