"""Solve on finer and finer grids, until the estimated error is small enough."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxfish.control.chains.schemes import MarkovChain, Quadrature, Scheme, SemiLagrangian
from jaxfish.control.grids.grid import Grid, resized
from jaxfish.control.hjb.checks.room import bytes_to_solve
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.hjb.solve import grid_for, solve
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import ConvergenceError, format_shape, known
from jaxfish.core.jit.programs import runs_now
from jaxfish.core.memory import require_memory
from jaxfish.core.ranges import TOLERANCE

_FIRST_NODES = 20_000  # a first grid with more would take long, and may be more than is needed...
_FIRST_ON_AXIS = 13, 101  # ...but its own coarse grid must be able to show the error
_MARGIN = 0.05  # of an axis: this near an edge a value may be singular, as at extinction
_AIM = 0.8  # of the accuracy: a grid that only just failed would have been solved in vain
_GROWTH = 1.25, 3  # the least and the most, in the cells on an axis, from one grid to the next
_PATIENCE = 8  # so many times the nodes on an axis must at least halve the error
_LEAST_ORDER = 0.5  # as at a jump, or a root's singularity
_DEFAULT_TOL = 1e-6  # as in `solve`
_TOL_SHARE = 0.01  # of the accuracy: what the iteration may add to the grid's error


class _Trial(NamedTuple):
    nodes: int  # on the longest axis
    error: float  # the largest estimate
    mean: float  # the value's estimate, over all states


def solve_to_accuracy(
    problem: Problem,
    accuracy: float,
    grid: Grid | None = None,
    *,
    scheme: Scheme = MarkovChain(order=2),  # noqa: B008
    **options: Any,
) -> Solution:
    """`solve` on as many nodes as an accuracy takes. Not under `jit`, `vmap` or `grad`.

    Args:
        problem: a `ControlProblem` or a `DiscreteProblem`.
        accuracy: the error allowed in the value at any state, as a share of the largest value; and
            in each control on average, as a share of its largest size. The outer twentieth of each
            axis does not count.
        grid: gives the box, the stretching of its axes and the ratio of their node counts. If
            None, the problem's `default_grid`.
        scheme: as for `solve`, but not `SemiLagrangian`, whose step has an error of its own.
        **options: for `solve`. A horizon's time steps are refined with the grid.

    Returns:
        The solution on the first grid whose estimated errors are small enough.

    Raises:
        ConvergenceError: if finer grids hardly help.
        MemoryError: if the grid cannot fit. The message says how many nodes it would have.
    """
    asked = known(accuracy)
    if asked is None or not runs_now(problem, grid):
        raise TypeError(
            "The accuracy sets the size of a solution, so it cannot be used under jit, vmap or "
            "grad. Find a grid once, and then pass solution.grid to solve."
        )
    if asked.ndim or asked.dtype.kind not in "iuf" or not 0 < asked < 1:
        raise ValueError(f"accuracy must be a share between 0 and 1, such as 1e-3, not {accuracy}.")
    if isinstance(scheme, SemiLagrangian):
        raise ValueError("No grid shows the error of SemiLagrangian's step: use MarkovChain.")
    accuracy, box = float(asked), grid_for(problem, grid)
    TOLERANCE.above_zero().require("tol", options.get("tol"))
    options["tol"] = min(options.get("tol", _DEFAULT_TOL), _TOL_SHARE * accuracy)
    shape = _scaled(box, box.shape, _first_factor(box))
    tried: list[_Trial] = []
    while True:
        solution = solve(problem, resized(box, shape), scheme=scheme, **options)
        order = 2 if scheme._is_corrected or isinstance(solution.scheme, Quadrature) else 1
        errors = relative_errors(solution)
        tried.append(_Trial(max(shape), max(errors.values()), _mean_error(solution)))
        errors["value"] *= _understatement(tried, order)
        error, name = max((error, name) for name, error in errors.items())
        if error <= accuracy or not solution.converged:
            return solution
        found = f"On {format_shape(shape)} nodes the error in `{name}` is about {error:.2g}"
        if _has_stalled(tried, solution.residual.dtype == np.float32):
            raise ConvergenceError(
                f"{found}, and finer grids hardly help. Allow a larger error than {accuracy:g}, or "
                "use float64 if this is float32. The value may jump where `grid_error` is large."
            )
        needed = (error / (_AIM * accuracy)) ** (1 / _order_to_expect(tried, order))
        growth = float(np.clip(needed, *_GROWTH))
        # A coarse grid may overstate what is needed, so only half of that must fit.
        _require_room_for(
            problem, solution, max(growth, needed / 2), f"{found}, so {accuracy:g}", options
        )
        shape = _scaled(box, shape, growth)
        if solution.schedule is not None and not isinstance(solution.scheme, Quadrature):
            options["time_steps"] = math.ceil(growth * (len(solution.schedule.times) - 1))


def _understatement(tried: list[_Trial], order: int) -> float:
    """By how much the value's estimate may be too small, if its mean falls slower than `order`.

    That happens where paths carry the error of a singularity inwards. Richardson's formula then
    needs the order that the last two grids show. The largest estimate would not do: it falls slowly
    at a front too, and there it allows for that already.
    """
    if len(tried) < 2 or not (tried[-2].mean > 0 and tried[-1].mean > 0):
        return 1.0
    old, new = tried[-2:]
    seen = math.log(old.mean / new.mean) / math.log(new.nodes / old.nodes)
    return (2**order - 1) / (2 ** min(max(seen, _LEAST_ORDER), order) - 1)


def _order_to_expect(tried: list[_Trial], order: int) -> float:
    """The scheme's, until many grids show less. Then twice what they show, in case it recovers."""
    first, last = tried[0], tried[-1]
    if last.nodes < _PATIENCE * first.nodes:
        return order
    seen = math.log(first.error / last.error) / math.log(last.nodes / first.nodes)
    return min(2 * seen, order)


def _has_stalled(tried: list[_Trial], is_single: bool) -> bool:
    last = tried[-1]
    # In float32, an error that grows with the nodes is rounding.
    if is_single and any(2 * old.nodes <= last.nodes and last.error > old.error for old in tried):
        return True
    return any(_PATIENCE * old.nodes <= last.nodes and 2 * last.error > old.error for old in tried)


def _require_room_for(
    problem: Problem, solution: Solution, growth: float, what: str, options: dict[str, Any]
) -> None:
    point, dtype = prepared(problem, solution.grid.ndim)
    shape = _scaled(solution.grid, solution.grid.shape, growth)
    times = 0 if solution.schedule is None else len(solution.schedule.times)
    times = times if point.is_discrete else math.ceil(times * growth)
    devices = len(options.get("devices") or [None])
    needed = bytes_to_solve(point, solution.scheme, shape, dtype.itemsize, devices, times)
    what = f"{what} takes at least {format_shape(shape)}. That"
    require_memory(needed, what, "allow a larger error", devices)


def relative_errors(solution: Solution) -> dict[str, float]:
    """Those that `accuracy` limits, in the value and each control. Under a horizon, at time 0."""
    inside = _inside(solution.grid)
    assert solution.policy_error is not None
    value, error, policy, policy_error = (
        abs(np.asarray(table.values)[inside])
        for table in (solution.value, solution.grid_error, solution.policy, solution.policy_error)
    )
    found = {"value": _share(float(error.max()), float(value.max()))}
    for j, (name, _) in enumerate(solution.labels.controls):
        found[name] = _share(float(policy_error[..., j].mean()), float(policy[..., j].max()))
    return found


def _mean_error(solution: Solution) -> float:
    return float(abs(np.asarray(solution.grid_error.values)[_inside(solution.grid)]).mean())


def _share(error: float, size: float) -> float:
    return error / max(size, error) if error else 0.0


def _inside(grid: Grid) -> tuple[np.ndarray, ...]:
    return np.ix_(*(_inner_nodes(grid, axis) for axis in range(grid.ndim)))


def _inner_nodes(grid: Grid, axis: int) -> np.ndarray:
    size = grid.shape[axis]
    has_edges = axis in grid.continuous and axis not in grid.periodic
    margin = math.ceil(_MARGIN * (size - 1)) * has_edges
    return np.arange(margin, size - margin)


def _first_factor(box: Grid) -> float:
    counts = [box.shape[axis] for axis in box.continuous] or [1]
    fewest, most = _FIRST_ON_AXIS
    factor = min((_FIRST_NODES / math.prod(counts)) ** (1 / len(counts)), most / max(counts))
    return max(factor, fewest / min(counts))


def _scaled(box: Grid, shape: tuple[int, ...], factor: float) -> tuple[int, ...]:
    """An even number of cells on each axis, so that the coarse grid's nodes are nodes of it too."""
    scaled = list(shape)
    for axis in box.continuous:
        ends = axis not in box.periodic
        scaled[axis] = 2 * math.ceil((shape[axis] - ends) * factor / 2) + ends
    return tuple(scaled)
