"""How much memory a solve takes, so that one that cannot fit is refused before it starts."""

import math

from jaxtyping import Array

from jaxfish.control.chains.schemes import Quadrature, Scheme, landings
from jaxfish.control.grids.grid import Grid
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.errors import format_shape
from jaxfish.core.memory import require_memory
from jaxfish.core.settings import settings

# Of a year's moves, and of a horizon's tables: how many are held at once.
_COPIES, _COPIES_IN_TIME = 2, 3
_LINEAR_SOLVER, _MORE_WITH_JUMPS = 40, 140  # bytes a node, in float32 whatever the precision


def require_room(
    point: Pointwise,
    grid: Grid,
    scheme: Scheme,
    width: int,
    devices: int = 1,
    times: Array | None = None,
) -> None:
    """Refuse a grid whose tables cannot fit in memory. `width` is the bytes of a float."""
    what, remedy = f"Solving on {format_shape(grid.shape)} nodes", "use fewer nodes"
    if isinstance(scheme, Quadrature):
        points = landings(point, scheme)
        what, remedy = f"{what} with {points:,} quadrature points", f"{remedy} or points"
    if times is not None:
        what, remedy = f"{what} at {len(times):,} times", f"{remedy}, fewer times"
    count = 0 if times is None else len(times)
    needed = bytes_to_solve(point, scheme, grid.shape, width, devices, count)
    require_memory(needed, what, f"{remedy}, or float32", devices)


def bytes_to_solve(
    point: Pointwise, scheme: Scheme, shape: tuple[int, ...], width: int, devices: int, times: int
) -> float:
    """On all devices together. Tests hold these counts against XLA's own, for compiled solves."""
    states, controls, nodes = len(shape), point.controls, float(math.prod(shape))
    jumps = 2**states * landings(point, scheme)
    tables = 8 + 3 * states + 5 * controls
    in_time = _COPIES_IN_TIME * times * 2 * (1 + controls)
    if scheme._is_corrected:
        tables, in_time = tables + 4 * states + 3 * (1 + controls) + 2 * jumps, 3 * in_time
    per_node = width * (tables + in_time) + _LINEAR_SOLVER + _MORE_WITH_JUMPS * (jumps > 0)
    per_node += jumps * (width + 8) * (_COPIES if isinstance(scheme, Quadrature) else 1)

    # The search for controls holds far more, but only at the nodes that it has in progress.
    searching = 24 + 12 * states + 16 * controls
    if isinstance(scheme, Quadrature) and not settings().points_in_turn:
        searching += 8 * jumps
    in_progress = nodes if devices > 1 else min(nodes, settings().chunk_nodes)
    return per_node * nodes + width * searching * in_progress
