"""Figures over the state space. Past two states, they show a slice through the state `at`.

One stock with regimes has a line for each regime.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.policies.feasible_control import as_function, start_time
from jaxfish.control.policies.steady import SteadyState, steady_states
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.problems.problem import Problem, variables
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Variable, as_array
from jaxfish.plot.style import axes, colour, legend, plain, position


def value(solution: Solution, *, at: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """The value of each state."""
    label = Variable("value", solution.labels.value_unit).label
    return _map(solution.value, solution.labels.states, label, at, ax)


def policy(
    solution: Solution,
    control: int | str = 0,
    *,
    at: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One control at each state."""
    j = position(solution.labels.controls, control)
    values = solution.policy.values
    table = GridFunction(solution.grid, as_array(np.asarray(values)[..., j], values.dtype))
    return _map(table, solution.labels.states, solution.labels.controls[j].label, at, ax)


def risk(
    problem: Problem,
    risk: GridFunction,
    *,
    at: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A result of `collapse_risk`."""
    states, _ = variables(problem, risk.grid.ndim, len(problem.control_variables))
    return _map(risk, states, "probability of collapse", at, ax, np.linspace(0, 1, 11))


def phase_portrait(
    problem: Problem,
    solution: Solution,
    rest: list[SteadyState] | None = None,
    *,
    at: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How the states move under the policy, with the steady states `rest`."""
    states, (shown, points) = solution.labels.states, _slice(solution.grid, at, 80)
    flat: Any = points.reshape(-1, len(states))
    point, dtype = prepared(problem, len(states))
    point = point.at(start_time(as_function(solution), dtype))
    drift = np.asarray(_drifts(point, as_array(flat, dtype), solution.policy(flat)))
    drift, names = drift.reshape(points.shape), [states[axis].label for axis in shown]
    if is_lines := _is_lines(solution.grid, shown):
        ax = axes(ax, names[0], f"yearly change in {names[0]}")
        _draw_lines(ax, states, shown, points, drift[..., shown[0]])
    else:
        ax = axes(ax, *names)
        x, y = points[:, 0, shown[0]], points[0, :, shown[1]]
        across, up = (drift[..., axis].T for axis in shown)
        ax.streamplot(x, y, across, up, color=colour(0), linewidth=0.6)
        ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    _note_slice(ax, states, shown, flat[0])
    rest = steady_states(problem, solution) if rest is None else rest
    for stable, label in ((True, "stable"), (False, "unstable")):
        found = [np.asarray(s.state)[shown] for s in rest if bool(s.stable) == stable]
        if found:
            face = colour(1) if stable else "white"
            style: dict[str, Any] = {"edgecolors": colour(1), "clip_on": False, "zorder": 3}
            across, up = np.transpose(found)[[0, -1]] * [[1], [not is_lines]]
            ax.scatter(across, up, s=50, facecolors=face, label=label, **style)
    return legend(ax) if rest else ax


@program
def _drifts(point: Pointwise, x: Array, u: Array) -> Array:
    """A state at which the problem has stopped does not move."""

    def drift(x: Array, u: Array) -> Array:
        rates = jnp.stack(point.drift(tuple(x), tuple(u.astype(x.dtype))))
        return jnp.where(point.stopped(tuple(x)), jnp.nan, rates)

    return jax.vmap(drift)(x, u)


def _slice(grid: Grid, at: ArrayLike | None, nodes: int) -> tuple[list[int], np.ndarray]:
    """The axes to show, of which stocks come before regimes, and a mesh of states over them."""
    lower, upper = np.asarray(grid.lower, float), np.asarray(grid.upper, float)
    shown = [*grid.continuous, *grid.discrete][:2]
    lines = [
        grid.plain_axis(i) if i in grid.discrete else np.linspace(lower[i], upper[i], nodes)
        for i in shown
    ]
    middle = np.where(np.isin(range(grid.ndim), grid.discrete), lower, (lower + upper) / 2)
    held = middle if at is None else np.asarray(at, float)
    if held.shape != lower.shape:
        raise ValueError(f"at must be a whole state, of shape {lower.shape}.")
    points = np.tile(held, (*map(len, lines), 1))
    points[..., shown] = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    return shown, points


def _is_lines(grid: Grid, shown: list[int]) -> bool:
    return len(shown) == 1 or shown[1] in grid.discrete


def _draw_lines(
    ax: Axes, states: Sequence[Variable], shown: list[int], points: np.ndarray, heights: np.ndarray
) -> None:
    if len(shown) == 1:
        ax.plot(points[:, 0], heights, color=colour(0))
        return
    for k, regime in enumerate(points[0, :, shown[1]]):
        label = plain(f"{states[shown[1]].label} = {regime:g}")
        ax.plot(points[:, k, shown[0]], heights[:, k], color=colour(k), label=label)
    legend(ax)


def _map(
    table: GridFunction,
    states: Sequence[Variable],
    label: str,
    at: ArrayLike | None,
    ax: Axes | None,
    levels: int | np.ndarray = 14,
) -> Axes:
    shown, points = _slice(table.grid, at, 301)
    heights, is_lines = np.asarray(table(points)), _is_lines(table.grid, shown)
    ax = axes(ax, states[shown[0]].label, label if is_lines else states[shown[1]].label)
    _note_slice(ax, states, shown, points.reshape(-1, len(states))[0])
    if is_lines:
        _draw_lines(ax, states, shown, points, heights)
        return ax
    if isinstance(levels, int):
        # An extinct stock is an outlier that would take most of the colours.
        low, high = np.quantile(heights, [0.01, 1.0])
        heights = np.clip(heights, low, high)
    filled = ax.contourf(*(points[..., i] for i in shown), heights, levels=levels, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label=plain(label))
    ax.locator_params(axis="x", nbins=6)  # the colour bar leaves less room for long numbers
    return ax


def _note_slice(ax: Axes, states: Sequence[Variable], shown: list[int], point: np.ndarray) -> None:
    held = [
        f"{v.label} = {x:.4g}"
        for i, (v, x) in enumerate(zip(states, point, strict=True))
        if i not in shown
    ]
    if held:
        ax.set_title(plain("\n".join(held)), loc="right", fontsize=9)
