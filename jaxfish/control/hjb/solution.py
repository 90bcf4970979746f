"""What `solve` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish.control.chains.schemes import Scheme
from jaxfish.control.grids.axis import axis_of
from jaxfish.control.grids.grid import Grid, with_time
from jaxfish.control.grids.interpolation import GridFunction, at_time
from jaxfish.control.problems.labels import Labels, apart_from
from jaxfish.core.errors import fail_if, known, plain
from jaxfish.core.jit.tracing import on_device
from jaxfish.core.model import Scalar, Variable, as_array
from jaxfish.core.tables import labelled

if TYPE_CHECKING:
    import xarray

_TIME_ROUNDING = 1e-3  # of a time step


class Tables(NamedTuple):
    """The arrays behind a solution's functions."""

    value: Array
    policy: Array
    grid_error: Array
    policy_error: Array | None


class Schedule(eqx.Module):
    """A finite horizon's tables, with time as their first axis, and the time that it is `now`."""

    value: GridFunction
    policy: GridFunction
    grid_error: GridFunction
    now: Float[Array, ""]
    policy_error: GridFunction | None = None

    @property
    def times(self) -> Float[Array, " time"]:
        return self.value.grid.axes[0]


class Solution(eqx.Module):
    """An optimal feedback policy and its value.

    The value, the policy and their errors are functions of states `(..., states)`.

    Attributes:
        value: the discounted reward of following the policy from a state, `(...)`.
        policy: the control at a state, `(..., controls)`.
        grid_error: an estimate of `value` minus the exact value, from the next coarser grid,
            `(...)`. At second order, it is the size of that error, without its sign.
        policy_error: an estimate of the size of each control's error, `(..., controls)`. None if a
            saved file lacks it.
        residual: the largest HJB residual, over discount × the largest size of the value. It
            bounds the relative distance to the exact solution on this grid.
        converged: whether every node is within the tolerance on its own scale, under a control
            that is finite, the best in its range, and not decided by rounding.
        steps: the number of policies evaluated on this grid.
        edge_share: the share of discounted time that optimal paths spend pressed against an
            artificial edge of the grid, averaged over starts inside it. Noise that an edge turns
            back adds ten times the share of the value that it changes. Above 0.1, `solve` warns.
        scheme: the scheme that it was solved with.
        parameters: those of the problem that was solved, by name.
        labels: the model's name, and the names and units of its states, controls and value.
        schedule: None without a horizon. With one, its `times` in years, and the tables at all of
            them. `value`, `policy` and their errors are then those at time 0, and `at` gives the
            others. `residual` is the worst of all steps.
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
    schedule: Schedule | None = None
    policy_error: GridFunction | None = None

    @property
    def grid(self) -> Grid:
        """The grid that it was solved on."""
        return self.value.grid

    def at(self, time: Scalar) -> "Solution":
        """The solution from a later time on. With no horizon that is the same at all times.

        Args:
            time: in years, from 0 to the horizon. Whole years for a `DiscreteProblem`.

        Returns:
            The solution whose policy is that at `time`, with values discounted to that time.
        """
        if self.schedule is None:
            return self
        whole, times = self.schedule, plain(self.schedule.times)
        time = as_array(time, self.value.values.dtype)
        if time.ndim or times.ndim > 1:
            raise ValueError("at() takes one time and one solution: use jax.vmap for several.")
        axis, slack = axis_of(whole.value.grid, 0), _TIME_ROUNDING * (times[1] - times[0])
        is_off = ~((plain(time) >= -slack) & (plain(time) <= times[-1] + slack))
        message = "The time must be from 0 to the horizon"
        if axis.is_discrete:
            is_off, message = is_off | axis.is_off_nodes(plain(time)), f"{message}, in whole years"
        time = fail_if(time, is_off, f"{message}.", detail=lambda: f"That is {times[-1]:g}.")
        schedule = dataclasses.replace(whole, now=on_device(time))
        return dataclasses.replace(self, schedule=schedule, **_at_time(whole, self.grid, time))

    def to_xarray(self) -> "xarray.Dataset":
        """The solution as a labelled dataset.

        Returns:
            The value, each control and their errors at the nodes and times, with names and units.
        """
        labels, source = labels_in_dataset(self.labels), self.schedule or self
        variables = labels.states
        if self.schedule is not None:
            variables = (Variable(time_name(labels), "year"), *variables)
        axes = [variable.name for variable in variables]
        tables: dict[str, tuple] = {
            "value": (axes, source.value.values, self.labels.value_unit),
            "grid_error": (axes, source.grid_error.values, self.labels.value_unit),
        }
        for j, (name, unit) in enumerate(labels.controls):
            tables[name] = (axes, np.asarray(source.policy.values)[..., j], unit)
            if source.policy_error is not None:
                error = np.asarray(source.policy_error.values)[..., j]
                tables[error_name(name, labels)] = (axes, error, unit)
        states = zip(variables, source.value.grid.axes, strict=True)
        return labelled(tables, {name: (axis, unit) for (name, unit), axis in states})

    def __repr__(self) -> str:
        residual, converged = known(self.residual), known(self.converged)
        status = ""
        if residual is not None and converged is not None:
            word = "converged" if converged.all() else "NOT converged"
            status = f", {word}, residual {residual.max():.1e}"
        if self.schedule is not None and residual is not None and residual.ndim == 0:
            now, end = float(plain(self.schedule.now)), float(plain(self.schedule.times)[-1])
            status = f", at time {now:g} of {end:g}{status}"
        return f"Solution({self.labels.model} on {self.grid!r}{status})"


def tabled(
    grid: Grid, times: Array | None, is_yearly: bool, tables: Tables
) -> tuple[dict[str, Any], Schedule | None]:
    """A solution's functions of the state at time 0, and its schedule if it has `times`."""
    whole = grid if times is None else with_time(grid, on_device(times), is_yearly)
    functions: dict[str, Any] = {
        name: None if table is None else GridFunction(whole, on_device(table))
        for name, table in tables._asdict().items()
    }
    if times is None:
        return functions, None
    now = as_array(0, times.dtype)
    schedule = Schedule(now=on_device(now), **functions)
    return _at_time(schedule, grid, now), schedule


def _at_time(schedule: Schedule, grid: Grid, time: Array) -> dict[str, Any]:
    functions = {name: getattr(schedule, name) for name in Tables._fields}
    return {name: whole and at_time(whole, grid, time) for name, whole in functions.items()}


def labels_in_dataset(labels: Labels) -> Labels:
    return apart_from(labels, "value", "grid_error")


def error_name(control: str, labels: Labels) -> str:
    """The name of a control's error in a dataset, which no state or control may share."""
    name, taken = f"{control}_error", {name for name, _ in labels.states + labels.controls}
    return f"{control}_error_on_grid" if name in {*taken, "grid_error"} else name


def time_name(labels: Labels) -> str:
    """The name of the axis of times, which no state or control may share."""
    is_taken = any(name == "time" for name, _ in labels.states + labels.controls)
    return "time_of_horizon" if is_taken else "time"
