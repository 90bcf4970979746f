"""Figures of state-space fits."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxfish.control.problems.problem import variables
from jaxfish.core.errors import require_choice
from jaxfish.core.model import Variable
from jaxfish.plot.stock import draw_bubbles
from jaxfish.plot.style import axes, colour, legend, plain, position

if TYPE_CHECKING:
    from jaxfish.assessment import StateSpaceAssessment
    from jaxfish.calibration import StateSpaceFit

_MOST_ROOM = 2  # an axis shows an interval up to this many times the largest estimate


def kobe(fit: "StateSpaceFit", stock: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The path of B/Bmsy and F/Fmsy, with the present year's 95% intervals."""
    i, now = _column(fit, stock), int(fit.present_year) - fit.years.start
    names = "relative_biomass", "relative_f"
    b, f = (np.asarray(fit.quantities[name])[: now + 1, i] for name in names)
    if np.isnan(b + f).all():
        raise ValueError(f"{fit.stocks[i]} is not fished or has no MSY, so it has no Kobe plot.")
    b_ends, f_ends = (np.asarray(fit.interval(name))[:, now, i] for name in names)
    right, top = (_reach(np.append(own, 1.5), ends) for own, ends in ((b, b_ends), (f, f_ends)))
    ax = axes(ax, "B / Bmsy", "F / Fmsy")
    safe, doubtful, unsafe = colour(2), colour(4), colour(1)
    for across, lower, upper in (([0, 1], doubtful, unsafe), ([1, right], safe, doubtful)):
        ax.fill_between(across, 0, 1, color=lower, alpha=0.25, lw=0)
        ax.fill_between(across, 1, top, color=upper, alpha=0.25, lw=0)
    ax.plot(b, f, ".-", color=colour(0), lw=1)
    ax.plot(b[0], f[0], "s", color=colour(0), label=str(fit.years[0]))
    ax.plot(b_ends, [f[-1]] * 2, [b[-1]] * 2, f_ends, color="black", lw=1)
    ax.plot(b[-1], f[-1], "o", color="black", label=f"{fit.years[now]}, with 95% intervals")
    ax.set(xlim=(0, right), ylim=(0, top))
    return legend(ax)


def fitted_stock(fit: "StateSpaceFit", stock: int | str = 0, *, ax: Any = None) -> Any:
    """Biomass, F and their ratios to those of MSY on four axes, with 95% intervals.

    The points are the indices over their catchability.
    """
    if ax is None:
        ax = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")[1]
    i, series = _column(fit, stock), fit._series
    labels = {
        "biomass": variables(fit.model, len(fit.stocks), series.start.fishery.controls)[0][i].label,
        "f": "F (1/year)",
        "relative_biomass": "B / Bmsy",
        "relative_f": "F / Fmsy",
    }
    for panel, (name, label) in zip(np.ravel(ax), labels.items(), strict=True):
        values, ends = (
            np.asarray(fit.quantities[name])[:, i],
            np.asarray(fit.interval(name))[..., i],
        )
        axes(panel, "year", label).fill_between(fit.years, *ends, color=colour(0), alpha=0.2, lw=0)
        panel.plot(fit.years, values, color=colour(0))
        panel.set_ylim(0, _reach(np.append(values, 1 if "relative" in name else 1e-9), ends))
        if "relative" in name:
            panel.axhline(1, color="grey", lw=0.8)
    catchability, rows = series.coordinates.part("catchability", fit.mode[0]), len(fit.years)
    for k in np.flatnonzero(np.array(series.measured) == i).tolist():
        weights = np.asarray(series.inputs)[:rows, k]
        times = np.array(fit.years) + weights @ np.linspace(0, 1, weights.shape[1])
        seen = np.exp(np.asarray(series.observed)[:rows, k] - float(catchability[k]))
        np.ravel(ax)[0].plot(times, seen, "o", ms=3, color=colour(k + 1))
    return ax


def one_step_residuals(
    result: "StateSpaceFit | StateSpaceAssessment", name: str = "catch", *, ax: Axes | None = None
) -> Axes:
    """Those of one catch, index or fleet: by year, or as bubbles by year and age."""
    tables = result.one_step_residuals()
    require_choice("name", name, tables)
    table = np.asarray(tables[name])
    labelled: Any = getattr(result, "data", result)
    if table.ndim == 2:
        return draw_bubbles(ax, labelled, table, name, "forecast", "residual")
    ax = axes(ax, "year", "one-step-ahead residual (SD)")
    ax.axhline(0, color="grey", lw=0.8)
    ax.plot(labelled.years, table, "o", ms=4, color=colour(0))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_title(plain(name), fontsize=10, loc="left")
    return ax


def _column(fit: "StateSpaceFit", stock: int | str) -> int:
    return position([Variable(name) for name in fit.stocks], stock)


def _reach(values: np.ndarray, ends: np.ndarray) -> float:
    largest = np.nanmax(values)
    return 1.05 * float(np.clip(np.nan_to_num(ends).max(), largest, _MOST_ROOM * largest))
