"""Judge a given policy on the grid: its value, its risk of collapse, and its Markov chain."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.linear import NOT_CONVERGED, evaluate
from jaxfish.control.chains.schemes import MarkovChain, Scheme, SemiLagrangian
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction, is_outside
from jaxfish.control.grids.nodes import Node
from jaxfish.control.hjb.diagnose import warn_of_edges, with_positive_discount
from jaxfish.control.hjb.edges import Edges, edge_effects
from jaxfish.control.hjb.equation import Equation, Local
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.hjb.solve import require_room
from jaxfish.control.policies.feasible_control import (
    Policy,
    as_function,
    feasible,
    grid_of,
    prepared_policy,
    wanted,
)
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.errors import (
    ConvergenceError,
    fail_if,
    fail_unless_positive,
    plain,
    require_count,
)
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.programs import program, runs_now
from jaxfish.core.model import Scalar, Scalars, as_array, with_arrays

_AT_LIMIT = 1e-4  # of a cell: a node this far above a limit is on it, but for rounding
_RISK_TOL = 0.02  # of each time step's change, whose own error is larger


class Transitions(NamedTuple):
    """From each node: the flat index of each target, its probability, and the rate of leaving."""

    target: Int[Array, "*shape move"]
    probability: Float[Array, "*shape move"]
    rate: Float[Array, "*shape"]


class _Outcome(NamedTuple):
    result: GridFunction
    bad_input: Array
    unsolved: Array


def policy_value(
    problem: ControlProblem,
    policy: Policy,
    grid: Grid | None = None,
    *,
    scheme: Scheme | None = None,
    tol: Scalar = 1e-7,
) -> GridFunction:
    """The value of following `policy` for ever. A solution brings its own grid and scheme."""
    equation, function = _equation(problem, policy, grid, scheme)
    tol = as_array(tol, equation.discount.dtype)
    outcome, edges = _value(equation, function, tol, not runs_now(equation, function, tol))
    value = _checked(outcome)
    warn_of_edges(equation.point, equation.grid, edges)
    return value


def collapse_risk(
    problem: ControlProblem,
    policy: Policy,
    grid: Grid | None = None,
    *,
    limits: Sequence[Scalar | None],
    years: Scalar,
    scheme: Scheme | None = None,
    time_steps: int = 100,
) -> GridFunction:
    """The probability that some stock falls to its limit within `years`, from each state.

    `limits` has an entry for each state, None where there is no limit. The backward equation is
    solved in `time_steps` implicit steps. A limit acts at the last node at or below it.
    """
    equation, function = _equation(problem, policy, grid, scheme)
    if len(limits) != equation.grid.ndim:
        raise ValueError(f"limits needs {equation.grid.ndim} entries: a number or None per state.")
    dtype = equation.discount.dtype
    floor = as_array([-np.inf if limit is None else limit for limit in limits], dtype)
    unreachable = ~(plain(floor) >= plain(equation.grid.lower)).any()
    floor = fail_if(floor, unreachable, "Every limit lies below the grid: extend it downward.")
    horizon = fail_unless_positive(as_array(years, dtype), "years must be greater than zero.")
    steps = require_count("time_steps", time_steps)
    traced = not runs_now(equation, function, floor, horizon)
    return _checked(_risk(equation, function, floor, horizon, steps, traced))


def transitions(
    problem: ControlProblem,
    policy: Policy,
    grid: Grid | None = None,
    *,
    scheme: Scheme | None = None,
) -> Transitions:
    """The Markov chain that stands in for the process under `policy`."""
    return _transitions(*_equation(problem, policy, grid, scheme))


def _equation(
    problem: ControlProblem, policy: Policy, grid: Grid | None, scheme: Scheme | None
) -> tuple[Equation, PyTree]:
    scheme = scheme or (policy.scheme if isinstance(policy, Solution) else MarkovChain())
    function = as_function(policy)
    grid = grid_of(problem, function, grid)
    point, dtype = prepared(problem, grid.ndim)
    require_room(point, grid, scheme, dtype.itemsize)
    grid, scheme = with_arrays((grid, scheme), dtype)
    function = prepared_policy(function, point, dtype)
    if isinstance(function, GridFunction):
        off = _reaches_beyond(grid, function.grid)
        function = fail_if(function, off, "The grid reaches beyond the policy's own grid.")
    return Equation(with_positive_discount(point), scheme, without_gradient(grid)), function


@program
def _reaches_beyond(grid: Grid, other: Grid) -> Array:
    return is_outside(other, [jnp.stack([axis[0], axis[-1]]) for axis in grid.axes]).any()


def _chain_under(equation: Equation, policy: PyTree) -> Chain:
    return equation.under(equation.over_nodes(_control_at, (policy,)), equation.noise())[1]


def _control_at(node: Node, local: Local, policy: PyTree) -> Scalars:
    least = [jnp.where(end, 0, -jnp.inf) for end in node.on_floor]
    if isinstance(local.scheme, SemiLagrangian):
        for i, axis in enumerate(node.axes):
            if not axis.wraps:
                least[i] = (axis.first - node.state[i]) / local.scheme.step
    point, x = local.point, node.state
    return feasible(point, x, wanted(point, policy, x), least)


def _outcome(equation: Equation, result: Array, source: Array, chain: Chain) -> _Outcome:
    sound = jnp.isfinite(source + chain.leaving_rate()).all()
    return _Outcome(GridFunction(equation.grid, result), ~sound, jnp.isnan(result).any())


def _checked(outcome: _Outcome) -> GridFunction:
    message = "The policy or the problem gave NaN or infinity on the grid."
    result = fail_if(outcome.result, outcome.bad_input, message)
    return fail_if(result, outcome.unsolved, NOT_CONVERGED, error=ConvergenceError)


@program
def _value(equation: Equation, policy: PyTree, tol: Array, traced: bool) -> tuple[_Outcome, Edges]:
    """If `traced`, a derivative may follow, and its own linear solve must be able to raise."""
    control, noise = equation.over_nodes(_control_at, (policy,)), equation.noise()
    reward, chain = equation.under(control, noise)
    value = evaluate(chain, equation.discount, reward, tol, throw=traced)
    edges = edge_effects(*without_gradient((equation, noise, value, control)))
    return _outcome(equation, value, reward, chain), edges


@program
def _risk(
    equation: Equation, policy: PyTree, floor: Array, years: Array, steps: int, traced: bool
) -> _Outcome:
    start = equation.over_nodes(_collapsed_at, (floor,))
    chain = _chain_under(equation, policy).scaled(1 - start, floor.dtype)

    def step(risk: Array, _: None) -> tuple[Array, None]:
        source = chain.generator(risk)
        change = evaluate(chain, steps / years, source, _RISK_TOL, everywhere=False, throw=traced)
        return risk + change, None

    risk, _ = jax.lax.scan(step, start, length=steps)
    return _outcome(equation, jnp.clip(risk, 0, 1), start, chain)


def _collapsed_at(node: Node, local: Local, floor: Array) -> Array:
    margin = _AT_LIMIT * jnp.stack(node.gap_above)
    return jnp.any(jnp.stack(node.state) <= floor + margin).astype(floor.dtype)


@program
def _transitions(equation: Equation, policy: PyTree) -> Transitions:
    chain = _chain_under(equation, policy)
    index = jnp.arange(equation.grid.size, dtype=jnp.int32).reshape(equation.grid.shape)
    moves = chain.as_jumps()
    target, rate = (jnp.stack(part, axis=-1) for part in zip(*moves, strict=True))
    total = rate.sum(axis=-1, keepdims=True)
    # A node that is never left goes to itself.
    probability = jnp.where(total > 0, rate / jnp.where(total > 0, total, 1), 1 / len(moves))
    return Transitions(jnp.where(rate > 0, target, index[..., None]), probability, total[..., 0])
