"""What `solve` returns."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish.control.chains.schemes import Scheme
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.problems.labels import Labels
from jaxfish.core.errors import known
from jaxfish.core.tables import labelled

if TYPE_CHECKING:
    import xarray


class Solution(eqx.Module):
    """An optimal feedback policy and its value.

    Attributes:
        value: the value of following the policy from a state.
        policy: the control at a state.
        grid_error: an estimate of `value` minus the exact value, from the next coarser grid.
        residual: max |HJB residual| / (discount × max |value|), which bounds the relative
            distance to the exact solution on this grid.
        converged: whether every node is within the tolerance on its own scale, under a control
            that is finite, the best in its range, and not decided by rounding.
        steps: the number of policies evaluated on this grid.
        edge_share: the share of discounted time that optimal paths spend pressed against an
            artificial edge of the grid, averaged over starts inside it. Noise that an edge turns
            back adds ten times the share of the value that it changes. Above 0.1, `solve` warns.
        parameters: those of the problem that was solved.
    """

    value: GridFunction
    policy: GridFunction
    grid_error: GridFunction
    residual: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    edge_share: Float[Array, ""]
    scheme: Scheme
    parameters: dict[str, Any]
    labels: Labels = eqx.field(static=True)

    @property
    def grid(self) -> Grid:
        return self.value.grid

    def to_xarray(self) -> "xarray.Dataset":
        """The value, its error and each control at the nodes, with names and units."""
        axes = [variable.name for variable in self.labels.states]
        tables: dict[str, tuple] = {
            "value": (axes, self.value.values, self.labels.value_unit),
            "grid_error": (axes, self.grid_error.values, self.labels.value_unit),
        }
        for j, (name, unit) in enumerate(self.labels.controls):
            tables[name] = (axes, np.asarray(self.policy.values)[..., j], unit)
        states = zip(self.labels.states, self.grid.axes, strict=True)
        return labelled(tables, {name: (axis, unit) for (name, unit), axis in states})

    def __repr__(self) -> str:
        residual, converged = known(self.residual), known(self.converged)
        status = ""
        if residual is not None and converged is not None:
            word = "converged" if converged.all() else "NOT converged"
            status = f", {word}, residual {residual.max():.1e}"
        return f"Solution({self.labels.model} on {self.grid!r}{status})"
