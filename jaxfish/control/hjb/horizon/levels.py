"""Backward induction on a coarse grid and then a fine one, and the errors that they show."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxfish.control.grids.grid import resized, with_time
from jaxfish.control.grids.interpolation import resample
from jaxfish.control.hjb.accuracy.estimate import first_order_errors, second_order_errors
from jaxfish.control.hjb.accuracy.rounds import Answer
from jaxfish.control.hjb.equation import Equation
from jaxfish.control.hjb.evaluation import Limits, Status
from jaxfish.control.hjb.horizon.checks import edges_over_time, quadrature_error_over_time
from jaxfish.control.hjb.horizon.induction import induct
from jaxfish.control.hjb.improvement import Findings
from jaxfish.control.hjb.levels import Solved, concluded, level_shapes, loosened, refinement_of
from jaxfish.core.errors import plain
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.model import as_array
from jaxfish.core.progress import Advance


def solve_backwards(
    equation: Equation, limits: Limits, times: Array, advance: Advance | None = None
) -> Solved:
    """Each table has the `times` on its first axis."""
    grid, xp = equation.grid, array_module(times)
    coarse_shape, _ = level_shapes(grid, equation.scheme, warm=True)
    coarse = equation._replace(grid=resized(grid, coarse_shape))
    refinement, few = refinement_of(grid, coarse.grid), times
    if not equation.point.is_discrete:  # the coarse steps are longer too, so their error shows
        steps = math.ceil((len(times) - 1) / refinement)
        few = as_array(xp.linspace(0, plain(times)[-1], steps + 1), times.dtype)
    share = coarse.grid.size * len(few) / (coarse.grid.size * len(few) + grid.size * len(times))

    def watch(before: float, part: float) -> Callable[[float], None] | None:
        if advance is None:
            return None
        return lambda t: advance(before + part * (1 - t / float(times[-1])), f"year {t:.4g}")

    rough = induct(coarse, few, loosened(limits), grid.size, watch(0, share))
    edges = edges_over_time(coarse, few, *rough.last.tables)
    found = induct(equation, times, limits, grid.size, watch(share, 1 - share))
    by_shocks = quadrature_error_over_time(equation, times, *found.last.tables)
    ratio = as_array(refinement, times.dtype)
    fine, wide = with_time(grid, times), with_time(coarse.grid, few)
    if equation.scheme._is_corrected:
        errors = second_order_errors(found, fine, rough, wide, ratio)
    else:
        refined = jax.tree.map(lambda table: resample(table, wide, fine), rough.last.tables)
        errors = first_order_errors(found.last.tables, refined, ratio)
    whole, time = _overall(found.last, times)
    solved = concluded(found._replace(last=whole), errors, by_shocks, edges, equation.discount)
    return solved._replace(time=time)


def _overall(found: Answer, times: Array) -> tuple[Answer, Array]:
    """The worst of all steps, and the time of the first that was taken and failed."""
    xp, (_, _, each, findings) = array_module(found, times), found
    has_failed = ~each.converged | (findings.unbounded_node >= 0) | findings.blurred
    is_spoilt = ~xp.isfinite(each.residual)
    last = len(has_failed) - 1 - xp.where(is_spoilt.any(), is_spoilt, has_failed)[::-1].argmax()
    status = Status(*(part[last] for part in each))._replace(
        residual=each.residual.max() + 0 * each.residual.sum(),
        steps=each.steps.sum(dtype=np.int32),
        converged=~has_failed.any(),
    )
    first = Findings(*(part[last] for part in findings))
    return found._replace(status=status, findings=first), xp.asarray(times)[last]
