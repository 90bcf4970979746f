"""Figures over time, for control problems and their fits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxfish.control.hjb.solution import Solution
from jaxfish.control.policies.sample_paths import Paths
from jaxfish.control.problems.problem import variables
from jaxfish.core.model import Variable
from jaxfish.plot.style import axes, colour, legend, plain, position

if TYPE_CHECKING:
    from jaxfish.calibration.fitting import Fit


def fan(paths: Paths, variable: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The spread of a state or control over time, with all starting states pooled."""
    everything = paths.labels.states + paths.labels.controls
    i, time = position(everything, variable), np.asarray(paths.time)
    ax = axes(ax, "year", everything[i].label)

    def column(state: Any, control: Any) -> np.ndarray:
        return np.concatenate([state, control], axis=-1)[..., i].reshape(-1, len(time))

    if paths.state is not None:
        return draw_fan(ax, time, column(paths.state, paths.control))
    means, sds = (
        column(paths.state_mean, paths.control_mean),
        column(paths.state_sd, paths.control_sd),
    )
    mean, sd = means.mean(axis=0), np.sqrt((sds**2).mean(axis=0) + means.var(axis=0))
    ax.fill_between(time, mean - sd, mean + sd, color=colour(0), alpha=0.25, lw=0, label="± 1 SD")
    ax.plot(time, mean, color=colour(0), label="mean")
    return legend(ax)


def draw_fan(ax: Axes, time: ArrayLike, samples: np.ndarray) -> Axes:
    if len(samples) == 1:
        ax.plot(time, samples[0], color=colour(0))
        return ax
    for share, alpha in ((0.9, 0.2), (0.5, 0.4)):
        low, high = np.quantile(samples, [(1 - share) / 2, (1 + share) / 2], axis=0)
        ax.fill_between(time, low, high, color=colour(0), alpha=alpha, lw=0, label=f"{share:.0%}")
    ax.plot(time, np.median(samples, axis=0), color=colour(0), label="median")
    return legend(ax)


def catches(
    solution: Solution, history: pd.DataFrame, control: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """The optimal control at each year's stocks in `history`, beside the actual one."""
    j = position(solution.labels.controls, control)
    variable, stocks = solution.labels.controls[j], [name for name, _ in solution.labels.states]
    ax = axes(ax, "year", variable.label)
    optimal = np.asarray(solution.policy(history[stocks].to_numpy(), outside="nan"))[:, j]
    ax.plot(history.index, history[variable.name], "--", color=colour(1), label="actual")
    ax.plot(history.index, optimal, color=colour(0), label="optimal")
    return legend(ax)


def fitted(
    fit: "Fit", years: Sequence[int] | np.ndarray, state: int | str = 0, *, ax: Axes | None = None
) -> Axes:
    """A stock as observed, and as fitted from the year before."""
    states, data = _states(fit), fit._task.data
    i = position(states, state)
    residual, before, after = (
        np.asarray(a)[:, i] for a in (fit.residuals, data.before, data.after)
    )
    in_logs = fit._task.method == "diffusion"
    predicted = after * np.exp(-residual) if in_logs else after - residual * before
    ax = axes(ax, "year", states[i].label)
    ax.plot(years[1:], after + 0 * residual, "o", ms=4, color=colour(1), label="observed")
    ax.plot(years[1:], predicted, color=colour(0), label="fitted")
    return legend(ax)


def residuals(fit: "Fit", years: Sequence[int] | np.ndarray, *, ax: Axes | None = None) -> Axes:
    """Observed minus fitted growth of each stock."""
    ax = axes(ax, "year", "residual growth (1/year)")
    ax.axhline(0, color="grey", lw=0.8)
    for i, (name, _) in enumerate(_states(fit)):
        own = np.asarray(fit.residuals)[:, i]
        ax.plot(years[:-1], own, "o-", ms=3, lw=0.8, color=colour(i), label=plain(name))
    return legend(ax)


def _states(fit: "Fit") -> Sequence[Variable]:
    return variables(fit.model, fit.residuals.shape[1], fit._task.data.catch.shape[1])[0]
