"""Solve a control problem, from coarse grids to fine."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.control.chains.schemes import MarkovChain, Quadrature, Scheme, SemiLagrangian
from jaxfish.control.grids.grid import Grid
from jaxfish.control.hjb.checks import diagnose
from jaxfish.control.hjb.checks.room import require_room
from jaxfish.control.hjb.derivative import refuse_hidden_derivatives, with_derivatives
from jaxfish.control.hjb.envelope import DerivativeOptions
from jaxfish.control.hjb.equation import Equation
from jaxfish.control.hjb.evaluation import Limits
from jaxfish.control.hjb.horizon.levels import solve_backwards
from jaxfish.control.hjb.horizon.times import horizon_of, times_up_to, with_horizon
from jaxfish.control.hjb.levels import Solved, WarmStart, solve_levels
from jaxfish.control.hjb.solution import Solution, Tables, tabled
from jaxfish.control.hjb.stopped_nodes import presented
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.labels import labels_of
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.problems.problem import Problem, require_problem
from jaxfish.core import progress
from jaxfish.core.devices import sharded_over
from jaxfish.core.errors import fail_if, known, plain, require_count
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.programs import program, rehearse, runs_now
from jaxfish.core.jit.tracing import is_traced, on_device
from jaxfish.core.model import Scalar, as_array, with_arrays
from jaxfish.core.ranges import TOLERANCE


def solve(
    problem: Problem,
    grid: Grid | None = None,
    *,
    scheme: Scheme = MarkovChain(),  # noqa: B008
    tol: Scalar = 1e-6,
    max_steps: int = 300,
    warm_start: Solution | None = None,
    throw: bool = True,
    devices: Sequence[jax.Device] | None = None,
    horizon: float | None = None,
    time_steps: int | None = None,
) -> Solution:
    r"""The optimal feedback policy of `problem`. Works under `jit`, `vmap` and `grad`.

    For a `ControlProblem` with the discount $\delta$ and the diffusion matrix $\sigma$, policy
    iteration solves the Hamilton-Jacobi-Bellman equation on the grid:

    $$
    \delta V = \max_u \left[ \text{reward} + \text{drift} \cdot \nabla V \right]
    + \frac{1}{2} \text{tr} \left( \sigma \sigma^T \nabla^2 V \right)
    $$

    For a `DiscreteProblem` it solves Bellman's equation, as `Quadrature` shows.

    Args:
        problem: a `ControlProblem` or a `DiscreteProblem`.
        grid: the states to solve at, with 3 or more nodes on each axis that is not discrete. If
            None, the problem's `default_grid`.
        scheme: `MarkovChain`, `SemiLagrangian` or `Quadrature`. For a `DiscreteProblem`, the
            default stands for `Quadrature()`.
        tol: the HJB residual allowed at each node, as a share of discount × |value| + |reward|
            there, and never more than of discount × max |value|; or as near as rounding allows.
        max_steps: the most policies to try on each grid.
        warm_start: a solution of a similar problem, on any grid. Not with a horizon.
        throw: if False, a failure shows only in `Solution.converged`, and nothing warns. A
            gradient that fails is then NaN, and compiled code never calls back to Python.
        devices: split the grid's first axis over these, for example `jax.devices()`.
        horizon: the years until the problem ends with its `final_value`. If None, the problem's
            `default_horizon`, which is for ever unless it has one.
        time_steps: how many implicit steps a `ControlProblem` takes to the horizon. By default 200,
            or one a year if that is more; or at least 2.6 a year if it declares `time`.

    Returns:
        The value and the policy as functions of the state, with estimates of their errors.

    Raises:
        ConvergenceError: if the iteration runs out of steps, or rounding decides the policy.
        ValueError: if the problem gives NaN on the grid, or the best control is infinite.
        MemoryError: if the grid cannot fit, before any work is done.
    """
    grid = grid_for(problem, grid)
    if any(grid.shape[axis] < 3 for axis in grid.continuous):
        raise ValueError(
            f"Solving needs 3 or more nodes on each axis that is not discrete, but got {grid!r}."
        )
    point, dtype = prepared(problem, grid.ndim, throw=throw)
    scheme = scheme_for(point, scheme)
    times = times_up_to(point, horizon_of(problem, horizon), time_steps, dtype)
    point = with_horizon(point, times)
    diagnose.require_forward_derivatives(point, scheme)
    require_room(point, grid, scheme, dtype.itemsize, len(devices or [None]), times)
    start = None if warm_start is None else _start_from(warm_start, point)
    grid, scheme, start = with_arrays((grid, scheme, start), dtype)
    grid, limits = without_gradient(grid), _limits(tol, max_steps, dtype, throw)
    if throw:
        point = diagnose.with_sound_discount(point)
    if isinstance(scheme, SemiLagrangian):
        too_long = diagnose.is_step_too_long(point, scheme)
        limits = _refused(limits, too_long, diagnose.STEP_TOO_LONG, throw)
    equation = Equation(on_device(point), scheme, grid, sharded_over(devices))
    if times is None:
        solved = _solved(solve_levels, equation, limits, start)
    else:
        solved = _solved(solve_backwards, equation, limits, times)
    options = DerivativeOptions(without_gradient(limits.tol), throw)
    solution = _solution(equation, times, solved, options)
    if throw:
        solution = diagnose.checked(solution, point, solved)
        diagnose.warn_of_edges(point, solution.grid, solved.edges)
        diagnose.warn_of_quadrature(point, scheme, solved.by_shocks)
    return solution


def scheme_for(point: Pointwise, scheme: Scheme) -> Scheme:
    if not isinstance(scheme, Scheme):
        raise TypeError(
            f"scheme must be MarkovChain(), SemiLagrangian() or Quadrature(), not {scheme!r}."
        )
    if point.is_discrete and isinstance(scheme, MarkovChain) and scheme.noise_reach is None:
        return Quadrature()
    if point.is_discrete != isinstance(scheme, Quadrature):
        raise TypeError(
            f"{type(scheme).__name__} cannot solve {type(point.problem).__name__}: a "
            "DiscreteProblem takes Quadrature(), and a ControlProblem the other schemes."
        )
    return scheme


def grid_for(problem: Problem, grid: Grid | None) -> Grid:
    require_problem(problem)
    grid = problem.default_grid() if grid is None else grid
    if grid is None:
        raise ValueError(f"{type(problem).__name__} has no default_grid, so pass a grid.")
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, such as Grid([axis]), not {type(grid).__name__}.")
    return grid


def _start_from(earlier: Solution, point: Pointwise) -> WarmStart:
    if not isinstance(earlier, Solution):
        raise TypeError(f"warm_start must be a Solution, not {type(earlier).__name__}.")
    if point.has_horizon:
        raise ValueError("A horizon is solved backwards from its end, so it takes no warm_start.")
    if (earlier.grid.ndim, earlier.policy.values.shape[-1]) != (point.states, point.controls):
        raise ValueError("warm_start must have as many states and controls as the problem.")
    error = None if earlier.scheme._is_corrected else earlier.grid_error
    return WarmStart(earlier.value, error, earlier.policy)


def _limits(tol: Scalar, max_steps: int, dtype: np.dtype, throw: bool) -> Limits:
    if known(max_steps) is not None:
        max_steps = require_count("max_steps", max_steps, least=0)
    TOLERANCE.above_zero().require("tol", tol)
    limits = Limits(as_array(tol, dtype), as_array(max_steps, np.int32))
    return _refused(limits, ~(plain(limits.tol) > 0), "tol must be greater than zero.", throw)


def _refused(limits: Limits, is_wrong: Array, message: str, throw: bool) -> Limits:
    """Raise if `is_wrong`. Where that would take a callback, `throw` may ask only to fail."""
    if throw or known(is_wrong) is not None:
        return fail_if(limits, is_wrong, message)
    return Limits(jnp.where(is_wrong, -1, limits.tol), jnp.where(is_wrong, 0, limits.max_steps))


def _solved(
    method: Callable[..., Solved], equation: Equation, limits: Limits, given: PyTree
) -> Solved:
    """The answer, without derivatives. Python drives the steps if it can see their results."""
    equation, limits, given = without_gradient((equation, limits, given))
    as_one_program = _AS_ONE_PROGRAM[method]
    if equation.point.structure.closes_over_tracers:
        refuse_hidden_derivatives(equation)
        return as_one_program(equation, limits, given)
    if not runs_now(equation, limits, given):
        return as_one_program(equation, limits, given)
    with progress.task("Solving") as advance:
        if equation.parallel:
            return jax.block_until_ready(as_one_program(equation, limits, given))
        with np.errstate(all="ignore"):  # `checked` names the cause of a NaN
            rehearse(method, equation, limits, given)
            return method(equation, limits, given, advance)


_AS_ONE_PROGRAM: dict[Callable, Callable[..., Solved]] = {
    solve_levels: program(solve_levels),
    solve_backwards: program(solve_backwards),
}


def _solution(
    equation: Equation, times: Array | None, solved: Solved, options: DerivativeOptions
) -> Solution:
    point, value, policy, status = equation.point, solved.value, solved.policy, solved.status
    if is_traced(equation):
        value, policy = _differentiable(equation, times, solved, options)
    value, policy = presented(equation, times, value, policy)
    parameters = point.problem.parameters()
    grid, scheme, parameters = on_device((equation.grid, equation.scheme, parameters))
    tables = Tables(value, policy, *solved.errors)
    functions, schedule = tabled(grid, times, point.is_discrete, tables)
    return Solution(
        residual=status.residual,
        converged=status.converged,
        steps=status.steps,
        edge_share=solved.edges.share,
        scheme=scheme,
        parameters=parameters,
        labels=labels_of(point.problem, point.states, point.controls),
        schedule=schedule,
        **functions,
    )


def _differentiable(
    equation: Equation, times: Array | None, solved: Solved, options: DerivativeOptions
) -> tuple[Array, Array]:
    """The value and policy. At second order they also move with the first-order value."""
    if solved.first_order is not None:
        first, _ = with_derivatives(equation, *solved.first_order, options, times)
        is_timed = times is not None
        equation = equation._replace(first_order=first) if is_timed else equation.corrected(first)
    return with_derivatives(equation, solved.value, solved.policy, options, times)
