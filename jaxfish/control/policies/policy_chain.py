"""The Markov chain that stands in for a process under a given policy."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.schemes import MarkovChain, Quadrature, Scheme, SemiLagrangian
from jaxfish.control.chains.solvers.linear import NOT_CONVERGED
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction, is_outside
from jaxfish.control.grids.nodes import Node
from jaxfish.control.hjb.checks.diagnose import STEP_TOO_LONG, is_step_too_long
from jaxfish.control.hjb.checks.room import require_room
from jaxfish.control.hjb.equation import Equation, Local
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.hjb.solve import scheme_for
from jaxfish.control.policies.feasible_control import (
    Feedback,
    Policy,
    as_function,
    bounded,
    feasible,
    grid_of,
    prepared_policy,
    start_time,
    wanted,
)
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import ConvergenceError, fail_if
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import Scalars, with_arrays


class Transitions(NamedTuple):
    """From each node: the flat index of each target, its probability, and the rate of leaving.

    What the probabilities lack of 1 is the chance of stopping. A problem in years has a rate of 1.
    """

    target: Int[Array, "*shape move"]
    probability: Float[Array, "*shape move"]
    rate: Float[Array, "*shape"]


class Unchecked(NamedTuple):
    """A table from a program, which leaves it to Python to raise if that has failed."""

    result: GridFunction
    bad_input: Array

    def checked(self) -> GridFunction:
        message = "The policy or the problem gave NaN or infinity on the grid."
        result = fail_if(self.result, self.bad_input, message)
        return fail_if(result, _has_nan(result.values), NOT_CONVERGED, error=ConvergenceError)


@numpy_unless_traced
def _has_nan(xp: ModuleType, table: Array) -> Array:
    return xp.isnan(table).any()


def transitions(
    problem: Problem,
    policy: Policy,
    grid: Grid | None = None,
    *,
    scheme: Scheme | None = None,
) -> Transitions:
    """The Markov chain that stands in for the process under `policy`, at the policy's own time.

    Args:
        problem: a `ControlProblem` or a `DiscreteProblem`. It need not be the one that was solved.
        policy: a solution, any function from one state (and perhaps `time`) to its control, or
            None for no control.
        grid: by default the policy's own, or else the problem's `default_grid`.
        scheme: by default the solution's, or else as in `solve`.

    Returns:
        A named tuple `(target, probability, rate)`. `target` is the flat index of the node that
        each move leads to, and `probability` its chance, both `(*grid.shape, moves)`. What those
        lack of 1 is the chance of stopping. `rate` is how often a year each node is left,
        `grid.shape`, and is 1 for a `DiscreteProblem`.
    """
    equation, function = equation_for(problem, policy, grid, scheme)
    return _transitions(equation, function, start_time(function, equation.discount.dtype))


def equation_for(
    problem: Problem, policy: Policy, grid: Grid | None, scheme: Scheme | None
) -> tuple[Equation, Feedback]:
    """A solution brings its own grid, and its scheme if that suits the problem."""
    function = as_function(policy)
    grid = grid_of(problem, function, grid)
    point, dtype = prepared(problem, grid.ndim)
    if scheme is None and isinstance(policy, Solution):
        suits = isinstance(policy.scheme, Quadrature) == point.is_discrete
        scheme = policy.scheme if suits else None
    scheme = scheme_for(point, scheme or MarkovChain())
    require_room(point, grid, scheme, dtype.itemsize)
    grid, scheme = with_arrays((grid, scheme), dtype)
    if isinstance(scheme, SemiLagrangian):
        point = fail_if(point, is_step_too_long(point, scheme), STEP_TOO_LONG)
    function = prepared_policy(function, point, dtype)
    if isinstance(function, GridFunction):
        off = _reaches_beyond(grid, function.grid)
        function = fail_if(function, off, "The grid reaches beyond the policy's own grid.")
    return Equation(point, scheme, without_gradient(grid)), function


@program
def _reaches_beyond(grid: Grid, other: Grid) -> Array:
    return is_outside(other, [jnp.stack([axis[0], axis[-1]]) for axis in grid.axes]).any()


def control_under(equation: Equation, policy: Feedback, time: Array | None) -> Scalars:
    return equation.over_nodes(_control_at, (policy, time))


def chain_under(equation: Equation, policy: Feedback, time: Array | None) -> Chain:
    return equation.under(control_under(equation, policy, time), equation.noise())[1]


def _control_at(node: Node, local: Local, policy: Feedback, time: Array | None) -> Scalars:
    point, x = local.point, node.state
    if point.is_discrete:
        return bounded(point, x, wanted(point, policy, x, time))
    least = [jnp.where(end, 0, -jnp.inf) for end in node.on_floor]
    if isinstance(local.scheme, SemiLagrangian):
        for i, axis in enumerate(node.axes):
            if not axis.wraps:
                least[i] = (axis.first - node.state[i]) / local.scheme.step
    return feasible(point, x, wanted(point, policy, x, time), least)


@program
def _transitions(equation: Equation, policy: Feedback, time: Array) -> Transitions:
    chain = chain_under(equation.at(time), policy, time)
    index = jnp.arange(equation.grid.size, dtype=jnp.int32).reshape(*equation.grid.shape, 1)
    total = chain.leaving_rate()[..., None]
    if chain.spread is not None:
        factor = 1 - equation.point.discount
        target = jnp.concatenate([chain.spread.target, index], axis=-1)
        rate = jnp.concatenate([chain.spread.rate, jnp.maximum(factor - total, 0)], axis=-1)
        return Transitions(target, rate / factor, jnp.ones_like(total[..., 0]))
    moves = chain.as_jumps()
    target, rate = (jnp.stack(part, axis=-1) for part in zip(*moves, strict=True))
    # A node that is never left goes to itself.
    probability = jnp.where(total > 0, rate / jnp.where(total > 0, total, 1), 1 / len(moves))
    return Transitions(jnp.where(rate > 0, target, index), probability, total[..., 0])
