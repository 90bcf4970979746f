"""The phase portrait."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxfish.control.hjb.solution import Solution
from jaxfish.control.policies.feasible_control import as_function, start_time
from jaxfish.control.policies.steady import SteadyState, steady_states
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.problems.problem import Problem
from jaxfish.core.jit.programs import program
from jaxfish.core.model import as_array
from jaxfish.plot.slices import Slice, slice_of
from jaxfish.plot.style import colour, legend

_POINTS = 80  # along each axis


def phase_portrait(
    problem: Problem,
    solution: Solution,
    rest: list[SteadyState] | None = None,
    *,
    at: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How the states move under the optimal policy, without noise, and where they come to rest.

    One stock is drawn as its yearly change, and two as streamlines. Past two states it shows a
    slice: the streamlines leave out how the other states move, and only the steady states within
    half a cell of the slice are marked. The legend counts the others.

    Args:
        problem: the problem whose dynamics are shown.
        solution: a result of `solve`, which gives the policy.
        rest: the steady states to mark; by default, all that `steady_states` finds.
        at: past two states, the whole state that the slice passes through, with shape `(states,)`.
            By default the first of `rest`, where `steady_states` puts the most valuable stable one.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    rest = steady_states(problem, solution) if rest is None else rest
    if at is None and rest:
        # A refined steady state may lie just off the grid.
        at = np.clip(np.asarray(rest[0].state), solution.grid.lower, solution.grid.upper)
    view = slice_of(solution.grid, solution.labels.states, at, _POINTS)
    ax = _draw_flow(ax, view, _drift(problem, solution, view.points))
    in_slice = [steady for steady in rest if view.contains(steady.state)]
    _mark(ax, view, in_slice)
    if rest:
        others = len(rest) - len(in_slice)
        note = f" ({others} outside this slice, not shown)" if others else ""
        legend(ax, f"steady states{note}")
    return view.titled(ax)


def _drift(problem: Problem, solution: Solution, points: np.ndarray) -> np.ndarray:
    flat = points.reshape(-1, solution.grid.ndim)
    point, dtype = prepared(problem, solution.grid.ndim)
    point = point.at(start_time(as_function(solution), dtype))
    drifts = _drifts(point, as_array(flat, dtype), solution.policy(flat))
    return np.asarray(drifts).reshape(points.shape)


@program
def _drifts(
    point: Pointwise, x: Float[Array, "point state"], u: Float[Array, "point control"]
) -> Float[Array, "point state"]:
    """A state at which the problem has stopped has no drift to draw."""

    def drift(x: Array, u: Array) -> Array:
        rates = jnp.stack(point.drift(tuple(x), tuple(u.astype(x.dtype))))
        return jnp.where(point.stopped(tuple(x)), jnp.nan, rates)

    return jax.vmap(drift)(x, u)


def _draw_flow(ax: Axes | None, view: Slice, drift: np.ndarray) -> Axes:
    if view.is_lines:
        stock = view.shown[0]
        ax = view.draw_lines(ax, drift[..., stock], f"yearly change in {view.states[stock].label}")
        ax.axhline(0, color="grey", lw=0.8)
        return ax
    ax, x, y = view.labelled(ax), view.coordinates[0][:, 0], view.coordinates[1][0]
    across, up = (drift[..., axis].T for axis in view.shown)
    ax.streamplot(x, y, across, up, color=colour(0), linewidth=0.6)
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    return ax


def _mark(ax: Axes, view: Slice, rest: list[SteadyState]) -> None:
    for is_stable, label, face in ((True, "stable", colour(1)), (False, "unstable", "white")):
        states = np.array([own.state for own in rest if bool(own.stable) == is_stable])
        if len(states):
            x = states[:, view.shown[0]]
            y = np.zeros_like(x) if view.is_lines else states[:, view.shown[1]]
            marks = ax.scatter(x, y, s=50, facecolors=face, edgecolors=colour(1), label=label)
            marks.set(clip_on=False, zorder=3)
