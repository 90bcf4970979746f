"""Figures over time, for control problems and their fits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxfish.control.hjb.solution import Solution
from jaxfish.control.policies.sample_paths import Paths
from jaxfish.control.problems.problem import variables
from jaxfish.core.model import Variable
from jaxfish.plot.style import (
    axes,
    by_year,
    colour,
    draw_band,
    from_zero,
    legend,
    marker,
    plain,
    position,
)

if TYPE_CHECKING:
    from jaxfish.calibration.fitting import Fit

_FAN_OPACITY = {0.9: 0.2, 0.5: 0.4}  # by the share of the paths that a band holds


def fan(paths: Paths, variable: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The spread of a state or control over time, with all starting states pooled.

    It shows the median, and bands that hold the middle 50% and 90% of the paths. If the paths were
    not kept, it shows their mean and a band of one standard deviation.

    Args:
        paths: a result of `simulate`.
        variable: its name, or its position among the states and then the controls.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    everything = paths.labels.states + paths.labels.controls
    i, time = position(everything, variable), np.asarray(paths.time)

    def rows(state: ArrayLike, control: ArrayLike) -> np.ndarray:
        return np.concatenate([state, control], axis=-1)[..., i].reshape(-1, len(time))

    ax, means = axes(ax, "year", everything[i].label), rows(paths.state_mean, paths.control_mean)
    if paths.state is None or paths.control is None:
        _draw_moments(ax, time, means, rows(paths.state_sd, paths.control_sd))
    else:
        _draw_quantiles(ax, time, rows(paths.state, paths.control))
    from_zero(ax)
    return legend(ax, f"{len(means)} starting states, pooled" if len(means) > 1 else None)


def _draw_moments(ax: Axes, time: np.ndarray, means: np.ndarray, sds: np.ndarray) -> None:
    """From a row for each starting state."""
    mean, sd = means.mean(axis=0), np.sqrt((sds**2).mean(axis=0) + means.var(axis=0))
    ax.plot(time, mean, color=colour(0), label="mean")
    draw_band(ax, time, (mean - sd, mean + sd), "± 1 standard deviation")


def _draw_quantiles(ax: Axes, time: np.ndarray, samples: np.ndarray) -> None:
    if len(samples) == 1:
        ax.plot(time, samples[0], color=colour(0), label="one path")
        return
    ax.plot(time, np.median(samples, axis=0), color=colour(0), label="median")
    for share, alpha in _FAN_OPACITY.items():
        ends = np.quantile(samples, [(1 - share) / 2, (1 + share) / 2], axis=0)
        draw_band(ax, time, ends, f"middle {share:.0%} of paths", alpha=alpha)


def catches(
    solution: Solution, history: pd.DataFrame, control: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """The optimal control at each year's actual stocks, beside the actual control.

    This is no simulation: the stocks are those that the actual catches left.

    Args:
        solution: a result of `solve`.
        history: a row for each year, with a column named after each state and the control, in the
            model's units. A year whose stocks are off the grid has no optimal control.
        control: its name or position.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    j = position(solution.labels.controls, control)
    variable, stocks = solution.labels.controls[j], [name for name, _ in solution.labels.states]
    optimal = np.asarray(solution.policy(history[stocks].to_numpy(), outside="nan"))[:, j]
    ax = by_year(ax, variable.label)
    ax.plot(history.index, history[variable.name], "--", color=colour(1), label="actual")
    ax.plot(history.index, optimal, ".-", color=colour(0), label="optimal at that year's stocks")
    gaps = f"no optimum in {np.isnan(optimal).sum()} of the years: stocks unknown or off the grid"
    return legend(ax, gaps if np.isnan(optimal).any() else None)


def fitted(
    fit: "Fit", years: Sequence[int] | np.ndarray, state: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """A stock as observed, and as fitted from the year before.

    Args:
        fit: a result of `calibration.fit`.
        years: the year of each row that was fitted, with shape `(years,)`.
        state: the stock's name or position.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    states, data = _states(fit), fit._task.data
    i = position(states, state)
    residual, before, after = (
        np.asarray(table)[:, i] for table in (fit.residuals, data.before, data.after)
    )
    in_logs = fit._task.method == "diffusion"
    predicted = after * np.exp(-residual) if in_logs else after - residual * before
    observed = np.where(np.isnan(residual), np.nan, after)  # an unusable year holds a stand-in
    ax = by_year(ax, states[i].label)
    ax.plot(years[1:], observed, "o", ms=4, color=colour(1), label="observed")
    ax.plot(years[1:], predicted, ".-", ms=3, color=colour(0), label="fitted from the year before")
    return legend(from_zero(ax))


def residuals(fit: "Fit", years: Sequence[int] | np.ndarray, *, ax: Axes | None = None) -> Axes:
    """Observed minus fitted growth of each stock, from each year to the next.

    Args:
        fit: a result of `calibration.fit`.
        years: the year of each row that was fitted, with shape `(years,)`.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    ax = by_year(ax, "observed - fitted growth (1/year)")
    ax.axhline(0, color="grey", lw=0.8)
    for i, (name, _) in enumerate(_states(fit)):
        own = np.asarray(fit.residuals)[:, i]
        ax.plot(years[:-1], own, marker=marker(i), ms=3, lw=0.8, color=colour(i), label=plain(name))
    return legend(ax)


def _states(fit: "Fit") -> Sequence[Variable]:
    return variables(fit.model, fit.residuals.shape[1], fit._task.data.catch.shape[1])[0]
