"""The line or plane of the state space that a figure shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxfish.control.grids.grid import Grid, plain_axis
from jaxfish.core.model import Variable
from jaxfish.plot.style import axes, colour, draw_lines, heading, legend


class Slice(NamedTuple):
    """A mesh of `points` over the one or two `shown` axes. The other states are held."""

    grid: Grid
    states: Sequence[Variable]
    shown: list[int]
    points: Float[np.ndarray, "*mesh state"]

    @property
    def is_lines(self) -> bool:
        """One stock is drawn as a line, or as a line for each regime."""
        return len(self.shown) == 1 or self.shown[1] in self.grid.discrete

    @property
    def coordinates(self) -> list[np.ndarray]:
        return [self.points[..., axis] for axis in self.shown]

    @property
    def held(self) -> dict[int, float]:
        point = self.points.reshape(-1, self.grid.ndim)[0]
        return {axis: x for axis, x in enumerate(point.tolist()) if axis not in self.shown}

    def contains(self, state: ArrayLike) -> bool:
        """Whether a state is within half a cell of the slice, and so in the same regime."""
        for axis, x in self.held.items():
            nodes = np.asarray(plain_axis(self.grid, axis))
            places = np.interp([x, np.asarray(state)[axis]], nodes, np.arange(len(nodes)))
            if np.ptp(places) > 0.5:
                return False
        return True

    def labelled(self, ax: Axes | None, ylabel: str | None = None) -> Axes:
        names = [self.states[axis].label for axis in self.shown]
        return axes(ax, names[0], ylabel or names[1])

    def titled(self, ax: Axes) -> Axes:
        """Say where the other states are held. This comes last, to stand clear of a legend."""
        held = [f"{self.states[axis].label} = {x:.5g}" for axis, x in self.held.items()]
        return heading(ax, "\n".join(held), "right") if held else ax

    def draw_lines(self, ax: Axes | None, heights: np.ndarray, label: str) -> Axes:
        ax, x = self.labelled(ax, label), self.coordinates[0]
        if len(self.shown) == 1:
            ax.plot(x, heights, color=colour(0))
            return ax
        name, regimes = self.states[self.shown[1]].label, self.coordinates[1][0]
        lines = {f"{name} = {own:g}": (x[:, k], heights[:, k]) for k, own in enumerate(regimes)}
        draw_lines(ax, lines)
        return legend(ax)


def slice_of(grid: Grid, states: Sequence[Variable], at: ArrayLike | None, points: int) -> Slice:
    """The slice through `at` along the first two axes, of which stocks come before regimes."""
    lower, upper = np.asarray(grid.lower, float), np.asarray(grid.upper, float)
    shown = [*grid.continuous, *grid.discrete][:2]
    lines = [
        plain_axis(grid, i) if i in grid.discrete else np.linspace(lower[i], upper[i], points)
        for i in shown
    ]
    middle = np.where(np.isin(range(grid.ndim), grid.discrete), lower, (lower + upper) / 2)
    held = middle if at is None else np.asarray(at, float)
    if held.shape != lower.shape:
        raise ValueError(f"at must be a whole state, of shape {lower.shape}.")
    mesh = np.tile(held, (*map(len, lines), 1))
    mesh[..., shown] = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    return Slice(grid, states, shown, mesh)
