"""Solve a control problem, from coarse grids to fine."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.schemes import MarkovChain, Scheme, SemiLagrangian
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.hjb import diagnose
from jaxfish.control.hjb.derivative import refuse_hidden_derivatives, with_derivatives
from jaxfish.control.hjb.equation import Equation
from jaxfish.control.hjb.evaluation import Limits
from jaxfish.control.hjb.levels import Solved, WarmStart, solve_levels
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.labels import labels_of
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core import progress
from jaxfish.core.devices import sharded_over
from jaxfish.core.errors import (
    fail_if,
    fail_unless_positive,
    known,
    plain,
    require_count,
)
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.programs import program, rehearse, runs_now
from jaxfish.core.jit.tracing import is_traced, on_device
from jaxfish.core.memory import require_memory
from jaxfish.core.model import Scalar, as_array, with_arrays


def solve(
    problem: ControlProblem,
    grid: Grid | None = None,
    *,
    scheme: Scheme = MarkovChain(),  # noqa: B008
    tol: Scalar = 1e-6,
    max_steps: int = 300,
    warm_start: Solution | None = None,
    throw: bool = True,
    devices: Sequence[jax.Device] | None = None,
) -> Solution:
    """The optimal feedback policy of `problem`. Works under `jit`, `vmap` and `grad`.

    Args:
        grid: the problem's default grid if None.
        tol: the HJB residual allowed at each node, as a share of discount × |value| + |reward|
            there, and never more than of discount × max |value|; or as near as rounding allows.
        max_steps: the most policies to try on each grid.
        warm_start: a solution of a similar problem, on any grid.
        throw: if False, a failure shows only in `Solution.converged`, and nothing warns.
        devices: split the grid's first axis over these, for example `jax.devices()`.
    """
    grid = grid_for(problem, grid)
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be MarkovChain() or SemiLagrangian(), not {scheme!r}.")
    if min(grid.shape) < 3:
        raise ValueError(f"Solving needs 3 or more nodes on each axis, but got {grid!r}.")
    point, dtype = prepared(problem, grid.ndim)
    diagnose.require_forward_derivatives(point, scheme)
    require_room(point, grid, scheme, dtype.itemsize, len(devices or [None]))
    start = None if warm_start is None else _start_from(warm_start, point)
    grid, scheme, start = with_arrays((grid, scheme, start), dtype)
    grid, limits = without_gradient(grid), _limits(tol, max_steps, dtype)
    if throw:
        point = diagnose.with_positive_discount(point)
    if isinstance(scheme, SemiLagrangian):
        limits = _with_short_step(limits, scheme.step, point.problem.discount)
    equation = Equation(on_device(point), scheme, grid, sharded_over(devices))
    solved = _solved(equation, limits, start)
    solution = _solution(equation, solved, limits.tol)
    if throw:
        solution = diagnose.checked(solution, point, solved)
        diagnose.warn_of_edges(point, solution.grid, solved.edges)
    return solution


def grid_for(problem: ControlProblem, grid: Grid | None) -> Grid:
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"Expected an instance of a ControlProblem, but got {problem!r}.")
    grid = problem.default_grid() if grid is None else grid
    if grid is None:
        raise ValueError(f"{type(problem).__name__} has no default_grid, so pass a grid.")
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, such as Grid([axis]), not {type(grid).__name__}.")
    return grid


def _start_from(earlier: Solution, point: Pointwise) -> WarmStart:
    if (earlier.grid.ndim, earlier.policy.values.shape[-1]) != (point.states, point.controls):
        raise ValueError("warm_start must have as many states and controls as the problem.")
    return WarmStart(earlier.value, earlier.grid_error, earlier.policy)


def require_room(
    point: Pointwise, grid: Grid, scheme: Scheme, width: int, devices: int = 1
) -> None:
    """Refuse a grid whose tables cannot fit in memory. `width` is the bytes of a float."""
    jumps = 2**grid.ndim * (point.noises + isinstance(scheme, SemiLagrangian))
    per_node = width * (8 + 3 * grid.ndim + 3 * point.controls) + 40
    per_node += jumps * (width + 8) + (100 if jumps else 0)
    what = f"Solving on {' × '.join(map(str, grid.shape))} nodes"
    require_memory(per_node * grid.size / devices, what, "use fewer nodes, or float32")


def _limits(tol: Scalar, max_steps: int, dtype: np.dtype) -> Limits:
    if known(max_steps) is not None:
        max_steps = require_count("max_steps", max_steps, least=0)
    tol = fail_unless_positive(as_array(tol, dtype), "tol must be greater than zero.")
    return Limits(tol, as_array(max_steps, np.int32))


def _with_short_step(limits: Limits, step: Scalar, discount: Scalar) -> Limits:
    too_long = plain(step) * plain(discount) >= 1
    return fail_if(limits, too_long, "The time step must be shorter than 1 / discount.")


def _solved(equation: Equation, limits: Limits, start: WarmStart | None) -> Solved:
    """The answer, without derivatives. Python drives the steps if it can see their results."""
    equation, limits, start = without_gradient((equation, limits, start))
    if equation.point.structure.closes_over_tracers:
        refuse_hidden_derivatives(equation)
        return _solve_as_one_program(equation, limits, start)
    if not runs_now(equation, limits, start):
        return _solve_as_one_program(equation, limits, start)
    with progress.task("Solving") as advance:
        if equation.parallel:
            return jax.block_until_ready(_solve_as_one_program(equation, limits, start))
        with np.errstate(all="ignore"):  # `checked` names the cause of a NaN
            rehearse(solve_levels, equation, limits, start)
            return solve_levels(equation, limits, start, advance)


_solve_as_one_program = program(solve_levels)


def _solution(equation: Equation, solved: Solved, tol: Array) -> Solution:
    point, (value, policy, error, edges, status, _) = equation.point, solved
    if is_traced(equation):
        value, policy = with_derivatives(equation, value, policy, without_gradient(tol))
    parameters = point.problem.parameters()
    grid, scheme, parameters = on_device((equation.grid, equation.scheme, parameters))
    return Solution(
        GridFunction(grid, value),
        GridFunction(grid, policy),
        GridFunction(grid, error),
        status.residual,
        status.converged,
        status.steps,
        edges.share,
        scheme,
        parameters,
        labels_of(point.problem, point.states, point.controls),
    )
