"""The error of a solution, from the same problem on a coarser grid."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import resample
from jaxfish.control.hjb.accuracy.rounds import Rounds
from jaxfish.core.jit.tracing import numpy_unless_traced

SEEN = []
class Errors(NamedTuple):
    """The solution minus the exact one. `policy` has the controls on its last axis."""

    value: Array
    policy: Array


@numpy_unless_traced
def errors_of(
    xp: ModuleType, found: Rounds, grid: Grid, rough: Rounds, coarse: Grid, refinement: Array
) -> Errors:
    SEEN[:] = [found, grid, rough, coarse, refinement]
    def error(table: Array, rough: Array) -> Array:
        return (resample(rough, coarse, grid) - table) / (refinement - 1)

    policy = list(map(error, found.last.control, rough.last.control))
    return Errors(error(found.last.value, rough.last.value), xp.stack(policy, axis=-1))
