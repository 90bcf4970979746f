"""Figures of optimal paths with a free stopping time."""

import numpy as np
from matplotlib.axes import Axes

from jaxfish.control.open_loop.path_problem import PathSolution
from jaxfish.models import CarbonTax
from jaxfish.plot.style import axes, colour, from_zero, legend, position


def path(solution: PathSolution, variable: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """A state or control along an optimal path, up to the stop.

    Args:
        solution: a result of `solve_path`.
        variable: its name, or its position among the states and then the controls.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    everything = solution.labels.states + solution.labels.controls
    i = position(everything, variable)
    ax = axes(ax, "year", everything[i].label)
    ax.plot(solution.time, np.hstack([solution.state, solution.control])[:, i], color=colour(0))
    return from_zero(ax) if i < len(solution.labels.states) else ax


def pollution(model: CarbonTax, solution: PathSolution, *, ax: Axes | None = None) -> Axes:
    """The carbon tax model's pollution, before and after the switch from fossil fuel.

    Args:
        model: the model that was solved.
        solution: its optimal path, from `solve_path`.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    ax = path(solution, "pollution", ax=ax)
    ax.lines[-1].set_label("on fossil fuel")
    ax.plot(*model.pollution_after(solution), "--", color=colour(2), label="after the switch")
    return legend(from_zero(ax))


def tax(model: CarbonTax, solution: PathSolution, *, ax: Axes | None = None) -> Axes:
    """The carbon tax model's optimal tax, in per cent of the private marginal cost.

    Args:
        model: the model that was solved.
        solution: its optimal path, from `solve_path`.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    ax = axes(ax, "year", "tax (% of private marginal cost)")
    ax.plot(solution.time, 100 * np.asarray(model.tax(solution).ad_valorem), color=colour(0))
    return ax
