"""How much memory a solve takes, so that one that cannot fit is refused before it starts."""

import math

from jaxtyping import Array

from jaxfish.control.chains.schemes import Quadrature, Scheme, landings
from jaxfish.control.grids.grid import Grid
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.memory import require_memory

# Of a year's moves, and of a horizon's tables: how many are held at once.
_COPIES, _COPIES_IN_TIME = 2, 4


def require_room(
    point: Pointwise,
    grid: Grid,
    scheme: Scheme,
    width: int,
    devices: int = 1,
    times: Array | None = None,
) -> None:
    """Refuse a grid whose tables cannot fit in memory. `width` is the bytes of a float."""
    what, remedy = f"Solving on {' × '.join(map(str, grid.shape))} nodes", "use fewer nodes"
    if isinstance(scheme, Quadrature):
        points = landings(point, scheme)
        what, remedy = f"{what} with {points:,} quadrature points", f"{remedy} or points"
    if times is not None:
        what, remedy = f"{what} at {len(times):,} times", f"{remedy}, fewer times"
    needed = bytes_to_solve(point, scheme, grid.shape, width, 0 if times is None else len(times))
    require_memory(needed, what, f"{remedy}, or float32", devices)


def bytes_to_solve(
    point: Pointwise, scheme: Scheme, shape: tuple[int, ...], width: int, times: int = 0
) -> float:
    jumps = 2 ** len(shape) * landings(point, scheme)
    if isinstance(scheme, Quadrature):
        jumps *= _COPIES
    per_node = width * (8 + 3 * len(shape) + 3 * point.controls) + 40
    per_node += jumps * (width + 8) + (100 if jumps else 0)
    per_node += _COPIES_IN_TIME * times * (2 + point.controls) * width
    return float(per_node) * math.prod(shape)
