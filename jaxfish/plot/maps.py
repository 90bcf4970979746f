"""Maps of a value, a policy or a risk over the state space."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.problems.problem import Problem, variables
from jaxfish.core.model import Variable
from jaxfish.plot.slices import Slice, slice_of
from jaxfish.plot.style import legend, plain, position

_POINTS = 301  # along each axis
_MOST_COLOURS = 20
_ROUND = 1, 2, 2.5, 5, 10  # the steps between levels, times a power of ten
_LOWEST_SHARE = 0.1  # of a value map gets one colour, since the value plunges as a stock dies out
_ROUNDING = 1e-6  # of a map's range, which allows for float32
_CLOSED_COLOUR = "0.88"


def value(solution: Solution, *, at: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """The value of each state: a line for one stock, or one for each regime, and else a map.

    The value plunges where a stock dies out, so the colours leave out up to the lowest tenth of a
    map. An arrow on the colour bar stands for it.

    Args:
        solution: a result of `solve`.
        at: past two states, the whole state that the slice passes through, with shape `(states,)`.
            By default, the middle of the grid, in the first regime.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    view = slice_of(solution.grid, solution.labels.states, at, _POINTS)
    heights = np.asarray(solution.value(view.points))
    label = Variable("value", solution.labels.value_unit).label
    levels = _levels(np.nanquantile(heights, _LOWEST_SHARE), np.nanmax(heights))
    return view.titled(_draw(ax, view, heights, label, levels))


def policy(
    solution: Solution,
    control: int | str = 0,
    *,
    at: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One control at each state: a line for one stock, or one for each regime, and else a map.

    A map is grey where the control rests at zero, as in a closed fishery.

    Args:
        solution: a result of `solve`.
        control: its name or position.
        at: past two states, the whole state that the slice passes through, with shape `(states,)`.
            By default, the middle of the grid, in the first regime.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    j = position(solution.labels.controls, control)
    view = slice_of(solution.grid, solution.labels.states, at, _POINTS)
    variable = solution.labels.controls[j]
    heights = np.asarray(solution.policy(view.points))[..., j]
    ax = _draw(ax, view, heights, variable.label, _levels(np.nanmin(heights), np.nanmax(heights)))
    if not view.is_lines:
        _shade_closure(ax, view, heights, f"no {Variable(variable.name).label}")
    return view.titled(ax)


def risk(
    problem: Problem,
    risk: GridFunction,
    *,
    at: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability of collapse from each state, as lines for one stock, and else as a map.

    Args:
        problem: the problem whose states label the axes.
        risk: a result of `collapse_risk`.
        at: past two states, the whole state that the slice passes through, with shape `(states,)`.
            By default, the middle of the grid, in the first regime.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    states, _ = variables(problem, risk.grid.ndim, len(problem.control_variables))
    view, label = slice_of(risk.grid, states, at, _POINTS), "probability of collapse"
    heights = np.asarray(risk(view.points))
    return view.titled(_draw(ax, view, heights, label, np.linspace(0, 1, 11)))


def _levels(low: float, high: float) -> np.ndarray:
    """Round numbers that span a range."""
    return np.asarray(MaxNLocator(_MOST_COLOURS, steps=_ROUND).tick_values(low, high))


def _draw(
    ax: Axes | None, view: Slice, heights: np.ndarray, label: str, levels: np.ndarray
) -> Axes:
    if view.is_lines:
        return view.draw_lines(ax, heights, label)
    # Rounding can leave a height just past the end levels, which would be a hole in the map.
    is_cut = (heights < levels[0] - _ROUNDING * np.ptp(levels)).any()
    heights, ax = np.clip(heights, None if is_cut else levels[0], levels[-1]), view.labelled(ax)
    extend = "min" if is_cut else "neither"
    filled = ax.contourf(*view.coordinates, heights, levels=levels, cmap="viridis", extend=extend)
    ax.figure.colorbar(filled, ax=ax, label=plain(label), ticks=MaxNLocator(7, steps=_ROUND))
    ax.locator_params(axis="x", nbins=6)  # the colour bar leaves less room for long numbers
    return ax


def _shade_closure(ax: Axes, view: Slice, control: np.ndarray, label: str) -> None:
    """Grey where the control is zero, unless it can be negative, and so only passes through it."""
    is_closed = abs(control) <= _ROUNDING * abs(control).max()
    if is_closed.any() and (is_closed | (control > 0)).all():
        ax.contourf(*view.coordinates, is_closed, levels=[0.5, 1.5], colors=_CLOSED_COLOUR)
        legend(ax, handles=[Patch(color=_CLOSED_COLOUR, label=plain(label))])
