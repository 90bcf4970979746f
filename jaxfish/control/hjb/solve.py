"""Solve a control problem, from coarse grids to fine."""

import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.schemes import MarkovChain, Scheme, SemiLagrangian
from jaxfish.control.grids.grid import Grid, resized
from jaxfish.control.grids.interpolation import GridFunction, resample
from jaxfish.control.hjb import diagnose
from jaxfish.control.hjb.iteration import Equation, differentiable, iterate
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.problems.labels import labels_of
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.devices import sharded_over
from jaxfish.core.errors import ConvergenceError, GridWarning, fail_if, known, require_count
from jaxfish.core.implicit import without_gradient
from jaxfish.core.memory import require_memory
from jaxfish.core.model import Scalar, with_arrays

_EDGE_WARNING = 0.1  # of discounted time
_COLD_START = 80  # nodes on an axis; another level would take longer to compile than it saves


def solve(
    problem: ControlProblem,
    grid: Grid | None = None,
    *,
    scheme: Scheme = MarkovChain(),  # noqa: B008
    tol: Scalar = 1e-6,
    max_steps: int = 300,
    warm_start: Solution | None = None,
    throw: bool = True,
    devices: Sequence[Any] | None = None,
) -> Solution:
    """The optimal feedback policy of `problem`. Works under `jit`, `vmap` and `grad`.

    Args:
        grid: the problem's default grid if None.
        tol: max |HJB residual| ≤ tol × discount × max |value|, or as near as rounding allows.
        max_steps: the most policies to try on each grid.
        warm_start: a solution of a similar problem, on any grid.
        throw: if False, a failure shows only in `Solution.converged`.
        devices: split the grid's first axis over these, for example `jax.devices()`.
    """
    grid = grid_for(problem, grid)
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be MarkovChain() or SemiLagrangian(), not {scheme!r}.")
    if min(grid.shape) < 3:
        raise ValueError(f"Solving needs 3 or more nodes on each axis, but got {grid!r}.")
    point, dtype = diagnose.prepared(problem, grid.ndim)
    require_room(point, grid, scheme, dtype.itemsize, len(devices or [None]))
    start = None if warm_start is None else _start_from(warm_start, point)
    grid, scheme, start = with_arrays((grid, scheme, start), dtype)
    grid, tol = without_gradient(grid), jnp.asarray(tol, dtype)
    tol = fail_if(tol, ~(tol > 0), "tol must be greater than zero.")
    if throw:
        point = diagnose.with_positive_discount(point)
    if isinstance(scheme, SemiLagrangian):
        too_long = scheme.step * point.problem.discount >= 1
        tol = fail_if(tol, too_long, "The time step must be shorter than 1 / discount.")
    if known(max_steps) is not None:
        max_steps = require_count("max_steps", max_steps, least=0)
    equation = Equation(point, scheme, grid, sharded_over(devices))
    solution = _solve(equation, tol, jnp.asarray(max_steps, jnp.int32), start)
    return _checked(solution, point) if throw else solution


def grid_for(problem: ControlProblem, grid: Grid | None) -> Grid:
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"Expected an instance of a ControlProblem, but got {problem!r}.")
    grid = problem.default_grid() if grid is None else grid
    if grid is None:
        raise ValueError(f"{type(problem).__name__} has no default_grid, so pass a grid.")
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, such as Grid([axis]), not {type(grid).__name__}.")
    return grid


def _start_from(earlier: Solution, point: Pointwise) -> tuple[GridFunction, ...]:
    if (earlier.grid.ndim, earlier.policy.values.shape[-1]) != (point.states, point.controls):
        raise ValueError("warm_start must have as many states and controls as the problem.")
    return earlier.value, earlier.grid_error, earlier.policy


def require_room(
    point: Pointwise, grid: Grid, scheme: Scheme, width: int, devices: int = 1
) -> None:
    jumps = 2**grid.ndim * (point.noises + isinstance(scheme, SemiLagrangian))
    per_node = width * (8 + 3 * grid.ndim + 3 * point.controls) + 40
    per_node += jumps * (width + 8) + (100 if jumps else 0)
    what = f"Solving on {' × '.join(map(str, grid.shape))} nodes"
    require_memory(per_node * grid.size / devices, what, "use fewer nodes, or float32")


def _levels(shape: tuple[int, ...], warm: bool) -> list[tuple[int, ...]]:
    """The shapes to solve on, coarsest first. The last but one gives the error estimate."""
    levels = [shape, tuple(max(2, (count + 1) // 3 + 1) for count in shape)]
    while not warm and max(levels[-1]) > _COLD_START * (1 if len(shape) > 1 else 5):
        levels.append(tuple(max(min(count, 5), (count - 1) // 4 + 1) for count in levels[-1]))
    return levels[::-1]


@eqx.filter_jit
def _solve(equation: Equation, tol: Array, max_steps: Array, start: Any) -> Solution:
    grid, point = equation.grid, equation.point
    fixed, limit, start = without_gradient((equation, tol, start))
    shapes = _levels(grid.shape, warm=start is not None)
    levels = [Equation(fixed.point, fixed.scheme, resized(grid, shape)) for shape in shapes[:-1]]
    levels[-1] = Equation(fixed.point, fixed.scheme, levels[-1].grid, fixed.sharding)

    ratio = sum((n - 1) / (m - 1) for n, m in zip(grid.shape, shapes[-2], strict=True)) / grid.ndim
    source = levels[0].grid
    if start is None:
        value = jnp.zeros(source.shape, tol.dtype)
        control, known_error = (value,) * point.controls, jnp.zeros_like(tol)
    else:
        earlier, error, policy = start
        source, value = earlier.grid, earlier.values + (ratio - 1) * error.values
        control = jnp.unstack(policy.values, axis=-1)
        known_error = (ratio - 1) * resample(error.values, source, grid)

    for level in [*levels, fixed]:
        guess = resample(value, source, level.grid)
        control = tuple(resample(table, source, level.grid) for table in control)
        if level is fixed:
            # With a warm start, the coarse value's own error is known and can be taken out.
            found = iterate(level, guess - known_error, control, limit, max_steps)
        else:
            found = iterate(level, guess, control, jnp.maximum(limit, 1e-5), max_steps)
        if level is levels[-1]:
            edge_share = diagnose.edge_share(level, found.control)
        source, value, control = level.grid, found.value, found.control

    # The error is first order in the spacing.
    error = (guess - value) / (ratio - 1)
    value, control = differentiable(equation, value, control, limit)
    return Solution(
        GridFunction(grid, value),
        GridFunction(grid, jnp.stack(control, axis=-1)),
        GridFunction(grid, error),
        found.residual,
        found.converged & (fixed.discount > 0),
        found.steps,
        edge_share,
        equation.scheme,
        point.problem.parameters(),
        labels_of(point.problem, point.states, point.controls),
    )


def _checked(solution: Solution, point: Pointwise) -> Solution:
    residual = jax.lax.stop_gradient(solution.residual)
    solution = fail_if(
        solution,
        ~jnp.isfinite(residual),
        "The problem's functions gave NaN, infinity or crossed control bounds on the grid.",
        detail=lambda: diagnose.first_fault(point, solution.grid),
    )
    solution = fail_if(
        solution,
        ~solution.converged,
        "Policy iteration ran out of steps: raise `max_steps` or `tol`.",
        detail=lambda: f"The residual is {residual:.2g}.",
        error=ConvergenceError,
    )
    share = known(solution.edge_share)
    if share is not None and share > _EDGE_WARNING:
        warnings.warn(
            f"Optimal paths spend {share:.0%} of their discounted time pressed against an edge of "
            f"{solution.grid!r}, so the edge shapes the answer: widen the grid.",
            GridWarning,
            stacklevel=3,
        )
    return solution
