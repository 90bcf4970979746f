"""Policy iteration from coarse grids to fine, and the error that the last two levels show."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Noise
from jaxfish.control.chains.schemes import Scheme
from jaxfish.control.grids.grid import Grid, resized
from jaxfish.control.grids.interpolation import GridFunction, resample
from jaxfish.control.hjb.accuracy.estimate import Errors, first_order_errors, second_order_errors
from jaxfish.control.hjb.accuracy.rounds import Answer, Rounds, twice
from jaxfish.control.hjb.checks.edges import Edges, edge_effects
from jaxfish.control.hjb.checks.shocks import quadrature_error, share_of
from jaxfish.control.hjb.equation import Equation
from jaxfish.control.hjb.evaluation import Limits, Status
from jaxfish.control.hjb.improvement import Findings
from jaxfish.control.hjb.iteration import Iterate, iterate, started
from jaxfish.core.errors import format_shape, plain
from jaxfish.core.jit.tracing import array_module, chosen, numpy_unless_traced
from jaxfish.core.model import Scalars, as_array
from jaxfish.core.progress import Advance

_COLD_START = 80  # nodes on an axis; another level would take longer to compile than it saves
_COLD_START_ONE_STATE = 400
_COARSENING, _FURTHER_COARSENING = 3, 4  # for the last level but one, and for each before it
_LEAST_NODES = 5  # on an axis of those
_COARSE_TOL = 1e-5  # well below the error of a coarse grid


class WarmStart(NamedTuple):
    """`grid_error` is None unless it is first order, and so tells a coarser grid's error."""

    value: GridFunction
    grid_error: GridFunction | None
    policy: GridFunction


class Solved(NamedTuple):
    """The tables of a `Solution`. `policy` has the controls on its last axis.

    Attributes:
        by_shocks: the share of the value that is the error of its quadrature; or zero if that
            is under half the grid's own, so that more points would hardly help.
        first_order: the value and policy from which a second-order scheme took its correction.
        time: under a horizon, that of the step which failed, if one did.
    """

    value: Array
    policy: Array
    errors: Errors
    edges: Edges
    status: Status
    findings: Findings
    by_shocks: Array
    first_order: tuple[Array, Array] | None
    time: Array | None = None


def solve_levels(
    equation: Equation, limits: Limits, start: WarmStart | None, advance: Advance | None = None
) -> Solved:
    """Each level starts from the one before it. The edges are judged on the last but one."""
    equation = equation.ready()
    point, scheme, grid = equation.point, equation.scheme, equation.grid
    *coarser, _ = shapes = level_shapes(grid, scheme, warm=start is not None)
    levels = [Equation(point, scheme, resized(grid, shape)) for shape in coarser]
    levels[-1] = levels[-1]._replace(sharding=equation.sharding)
    levels = [level.ready() for level in levels]
    refinement = as_array(refinement_of(grid, levels[-1].grid), limits.tol.dtype)
    progress = advance and _Progress(advance, shapes, float(limits.tol))

    if start is None:
        value = as_array(np.zeros(coarser[0]), limits.tol.dtype)
        control = (value,) * point.controls
    else:
        value, control = _coarsened(start, refinement, levels[0].grid)
    coarse_limits, first = loosened(limits), started(value, control)
    for level, finer in zip(levels, [*levels[1:], equation], strict=True):
        noise, watch = level.noise(), progress and progress.next_level()
        is_corrected = scheme._is_corrected and finer is equation
        is_global, rough = _on_level(level, noise, first, coarse_limits, grid, watch, is_corrected)
        if finer is equation:
            edges = edge_effects(level, noise, *rough.last.tables)
        value, control = _refined(*(rough.first or rough.last).tables, level.grid, finer.grid)
        first = started(value, control, is_global)

    if start is not None and start.grid_error is not None:
        first = first._replace(value=_less_known_error(value, start.grid_error, refinement, grid))
    watch = progress and progress.next_level()
    _, found = _on_level(
        equation, equation.noise(), first, limits, grid, watch, scheme._is_corrected
    )
    if scheme._is_corrected:
        errors = second_order_errors(found, grid, rough, levels[-1].grid, refinement)
    else:
        errors = first_order_errors(found.last.tables, (value, control), refinement)
    by_shocks = quadrature_error(equation, *found.last.tables)
    return concluded(found, errors, by_shocks, edges, equation.discount)


def _on_level(
    level: Equation,
    noise: Noise,
    first: Iterate,
    limits: Limits,
    finest: Grid,
    watch: Callable[[Status], None] | None,
    is_corrected: bool,
) -> tuple[Array, Rounds]:
    """Whether the search had to be global, and what it found."""

    def one_round(start: Iterate, is_second: Array) -> tuple[Iterate, Answer]:
        # The first round's correction is zero and not absent, so that both share their programs.
        corrected = level.corrected(chosen(is_second, start.value, 0 * plain(start.value)))
        found = iterate(corrected, noise, start, limits, finest.size, watch)
        return started(found.value, found.control, found.is_global), found.answer

    if is_corrected:
        last, rounds = twice(one_round, first, (level, limits))
        return last.is_global, rounds
    found = iterate(level, noise, first, limits, finest.size, watch)
    return found.is_global, Rounds(found.answer)


def refinement_of(fine: Grid, coarse: Grid) -> float:
    """How many times as wide the coarse cells are. Regimes alone have no error to scale."""
    ratios = [(fine.shape[axis] - 1) / (coarse.shape[axis] - 1) for axis in fine.continuous]
    return float(np.mean(ratios or [_COARSENING]))


def level_shapes(grid: Grid, scheme: Scheme, warm: bool) -> list[tuple[int, ...]]:
    """The shapes to solve on, coarsest first.

    The last but one is a third as fine, or half at second order, and gives the error estimate.
    Each before it is a quarter as fine as the next.
    """
    shape = tuple(grid.shape[axis] for axis in grid.continuous)
    if scheme._is_corrected:
        levels = [shape, tuple(max(2, (count + 1) // 2) for count in shape)]
    else:
        levels = [shape, tuple(max(2, (count + 1) // _COARSENING + 1) for count in shape)]
    cold = _COLD_START if len(shape) > 1 else _COLD_START_ONE_STATE
    while not warm and max(levels[-1], default=0) > cold:
        levels.append(tuple(map(_further_coarsened, levels[-1])))
    counts = (dict(zip(grid.continuous, level, strict=True)) for level in reversed(levels))
    return [tuple(own.get(axis, n) for axis, n in enumerate(grid.shape)) for own in counts]


def _further_coarsened(count: int) -> int:
    return max(min(count, _LEAST_NODES), (count - 1) // _FURTHER_COARSENING + 1)


def loosened(limits: Limits) -> Limits:
    """The limits for a coarse grid."""
    tol = array_module(limits).maximum(plain(limits.tol), _COARSE_TOL)
    return limits._replace(tol=as_array(tol, limits.tol.dtype))


@numpy_unless_traced
def _coarsened(
    xp: ModuleType, start: WarmStart, refinement: Array, coarse: Grid
) -> tuple[Array, Scalars]:
    """An earlier solution on the `coarse` grid, with the larger error that it would have there."""
    value = start.value.values
    if start.grid_error is not None:
        value = value + (refinement - 1) * start.grid_error.values
    control = tuple(xp.moveaxis(start.policy.values, -1, 0))
    return _refined(value, control, start.value.grid, coarse)


def _refined(value: Array, control: Scalars, source: Grid, target: Grid) -> tuple[Array, Scalars]:
    return resample(value, source, target), tuple(resample(u, source, target) for u in control)


@numpy_unless_traced
def _less_known_error(
    xp: ModuleType, value: Array, error: GridFunction, refinement: Array, grid: Grid
) -> Array:
    """A coarse value without that part of its error that an earlier solution shows."""
    return value - (refinement - 1) * resample(error.values, error.grid, grid)


@numpy_unless_traced
def concluded(
    xp: ModuleType,
    found: Rounds,
    errors: Errors,
    by_shocks: Array | None,
    edges: Edges,
    discount: Array,
) -> Solved:
    """What was found, with the quadrature's error added and the audit's verdict in its status."""
    value, control, status, findings = found.last
    share = share_of(by_shocks, value)
    if by_shocks is not None:
        share = xp.where(2 * share > share_of(errors.value, value), share, 0)
        # The two must not cancel by chance.
        errors = errors._replace(value=errors.value + xp.copysign(by_shocks, errors.value))
    is_sound = (discount > 0) & (findings.unbounded_node < 0) & ~findings.blurred
    status = status._replace(converged=status.converged & is_sound)
    first = found.first and (found.first.value, xp.stack(found.first.control, axis=-1))
    return Solved(value, xp.stack(control, axis=-1), errors, edges, status, findings, share, first)


class _Progress:
    """Turns residuals into progress: a level counts by its nodes, and each digit gained alike."""

    def __init__(self, advance: Advance, shapes: list[tuple[int, ...]], tol: float):
        self.advance, self.shapes, self.tol = advance, shapes, tol
        self.level, self.share = -1, 0.0

    def next_level(self) -> "_Progress":
        self.level, self.share = self.level + 1, 0.0
        return self

    def __call__(self, status: Status) -> None:
        residual, sizes = float(status.residual), list(map(math.prod, self.shapes))
        if status.done:
            self.share = 1.0
        elif self.tol < residual < 1:
            self.share = max(self.share, math.log(residual) / math.log(self.tol))
        nodes = sum(sizes[: self.level]) + self.share * sizes[self.level]
        shape = format_shape(self.shapes[self.level])
        note = f"{shape} nodes, policy {int(status.steps)}, residual {residual:.0e}"
        self.advance(nodes / sum(sizes), note)
