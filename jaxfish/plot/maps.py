"""Figures over the state space. Past two states, they show a slice through the state `at`."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.policies.steady import SteadyState, steady_states
from jaxfish.control.problems.problem import ControlProblem, variables
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Variable, as_array, with_arrays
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
    problem: ControlProblem,
    risk: GridFunction,
    *,
    at: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A result of `collapse_risk`."""
    states, _ = variables(problem, risk.grid.ndim, len(problem.control_variables))
    return _map(risk, states, "probability of collapse", at, ax, np.linspace(0, 1, 11))


def phase_portrait(
    problem: ControlProblem,
    solution: Solution,
    rest: list[SteadyState] | None = None,
    *,
    at: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How the states move under the policy, with the steady states `rest`."""
    states, points = solution.labels.states, _slice(solution.grid, at, 80)
    flat: Any = points.reshape(-1, len(states))
    control = solution.policy(flat)
    drift = np.asarray(_drifts(with_arrays(problem, control.dtype), flat, control))
    drift = drift.reshape(points.shape)
    if len(states) == 1:
        ax = axes(ax, states[0].label, f"yearly change in {states[0].label}")
        ax.plot(points[:, 0], drift[:, 0], color=colour(0))
    else:
        ax = axes(ax, states[0].label, states[1].label)
        x, y = points[:, 0, 0], points[0, :, 1]
        ax.streamplot(x, y, drift[..., 0].T, drift[..., 1].T, color=colour(0), linewidth=0.6)
        ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        _note_slice(ax, states, flat[0])
    rest = steady_states(problem, solution) if rest is None else rest
    for stable, label in ((True, "stable"), (False, "unstable")):
        found = [np.append(s.state, 0)[:2] for s in rest if bool(s.stable) == stable]
        if found:
            face = colour(1) if stable else "white"
            style: dict[str, Any] = {"edgecolors": colour(1), "clip_on": False, "zorder": 3}
            across, up = np.transpose(found)
            ax.scatter(across, up, s=50, facecolors=face, label=label, **style)
    return legend(ax) if rest else ax


@program
def _drifts(problem: ControlProblem, x: Array, u: Array) -> Array:
    return jax.vmap(problem.drift)(x, u)


def _slice(grid: Grid, at: ArrayLike | None, nodes: int) -> np.ndarray:
    lower, upper = np.asarray(grid.lower, float), np.asarray(grid.upper, float)
    shown = [np.linspace(lower[i], upper[i], nodes) for i in range(min(grid.ndim, 2))]
    held = (lower + upper) / 2 if at is None else np.asarray(at, float)
    if held.shape != lower.shape:
        raise ValueError(f"at must be a whole state, of shape {lower.shape}.")
    points = np.tile(held, (nodes,) * len(shown) + (1,))
    points[..., : len(shown)] = np.stack(np.meshgrid(*shown, indexing="ij"), axis=-1)
    return points


def _map(
    table: GridFunction,
    states: Sequence[Variable],
    label: str,
    at: ArrayLike | None,
    ax: Axes | None,
    levels: int | np.ndarray = 14,
) -> Axes:
    points = _slice(table.grid, at, 301)
    heights = np.asarray(table(points))
    if len(states) == 1:
        ax = axes(ax, states[0].label, label)
        ax.plot(points[:, 0], heights, color=colour(0))
        return ax
    ax = axes(ax, states[0].label, states[1].label)
    if isinstance(levels, int):
        # An extinct stock is an outlier that would take most of the colours.
        low, high = np.quantile(heights, [0.01, 1.0])
        heights = np.clip(heights, low, high)
    filled = ax.contourf(points[..., 0], points[..., 1], heights, levels=levels, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label=plain(label))
    ax.locator_params(axis="x", nbins=6)  # the colour bar leaves less room for long numbers
    _note_slice(ax, states, points[0, 0])
    return ax


def _note_slice(ax: Axes, states: Sequence[Variable], point: np.ndarray) -> None:
    held = [f"{v.label} = {x:.4g}" for v, x in zip(states[2:], point[2:], strict=True)]
    if held:
        ax.set_title(plain("\n".join(held)), loc="right", fontsize=9)
