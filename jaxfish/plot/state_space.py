"""Figures of state-space fits."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from jaxfish.control.problems.problem import variables
from jaxfish.core.errors import require_choice
from jaxfish.core.model import Variable
from jaxfish.plot.stock import draw_bubbles
from jaxfish.plot.style import (
    HEADROOM,
    axes,
    by_year,
    colour,
    draw_band,
    four_panels,
    heading,
    legend,
    marker,
    position,
)

if TYPE_CHECKING:
    from jaxfish.assessment import StateSpaceAssessment
    from jaxfish.calibration import StateSpaceFit

_MOST_ROOM = 2  # an axis shows an interval up to this many times the largest estimate
_NORMAL_95 = 1.96  # 95% of a standard normal lies within this of zero
_LEAST_KOBE = 1.5  # each axis reaches this far, so that all four quadrants show
_LEAST_HEIGHT = 1e-9  # an unfished stock has an F of zero, but its axis needs a height


def kobe(fit: "StateSpaceFit", stock: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """The path of B/Bmsy and F/Fmsy, with the present year's 95% intervals.

    In the green quadrant the stock is above Bmsy and F below Fmsy, and in the red one neither.

    Args:
        fit: a result of `calibration.fit_state_space`.
        stock: its name or position.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    i, now = _column(fit, stock), int(fit.present_year) - fit.years.start
    names = "relative_biomass", "relative_f"
    b, f = (np.asarray(fit.quantities[name])[: now + 1, i] for name in names)
    if np.isnan(b + f).all():
        raise ValueError(f"{fit.stocks[i]} is not fished or has no MSY, so it has no Kobe plot.")
    b_ends, f_ends = (np.asarray(fit.interval(name))[:, now, i] for name in names)
    right, top = _reach(b, b_ends, _LEAST_KOBE), _reach(f, f_ends, _LEAST_KOBE)
    ax = axes(ax, "B / Bmsy", "F / Fmsy")
    safe, doubtful, unsafe = colour(2), colour(4), colour(1)
    for across, lower, upper in (([0, 1], doubtful, unsafe), ([1, right], safe, doubtful)):
        ax.fill_between(across, 0, 1, color=lower, alpha=0.25, lw=0)
        ax.fill_between(across, 1, top, color=upper, alpha=0.25, lw=0)
    ax.plot(b[0], f[0], "s", color=colour(0), label=str(fit.years[0]))
    ax.plot(b, f, ".-", color=colour(0), lw=1, label="each 1 January")
    ax.plot(b_ends, [f[-1]] * 2, [b[-1]] * 2, f_ends, color="black", lw=1)
    ax.plot(b[-1], f[-1], "o", color="black", label=f"{fit.years[now]}, with 95% intervals")
    ax.set(xlim=(0, right), ylim=(0, top))
    return legend(ax)


def fitted_stock(fit: "StateSpaceFit", stock: int | str = 0, *, ax: Any = None) -> Any:
    """Biomass, F and their ratios to those of MSY by year, on four axes, with 95% intervals.

    The points are the indices over their catchability. An axis ends at about twice the largest
    estimate, so a wider interval runs off its top.

    Args:
        fit: a result of `calibration.fit_state_space`.
        stock: its name or position.
        ax: an array of four axes to draw on; by default, those of a new figure.

    Returns:
        The array of axes, with shape `(2, 2)` if it is new.
    """
    i, ax = _column(fit, stock), four_panels(ax)
    states, _ = variables(fit.model, len(fit.stocks), fit._series.start.fishery.controls)
    labels = {
        "biomass": states[i].label,
        "f": "F (1/year)",
        "relative_biomass": "B / Bmsy",
        "relative_f": "F / Fmsy",
    }
    for panel, (name, label) in zip(np.ravel(ax), labels.items(), strict=True):
        values = np.asarray(fit.quantities[name])[:, i]
        ends = np.asarray(fit.interval(name))[..., i]
        by_year(panel, label).plot(fit.years, values, color=colour(0), label="estimate")
        draw_band(panel, fit.years, ends, "95% interval")
        if name == "biomass":
            values = np.append(values, _draw_indices(panel, fit, i))
            legend(panel)
        if is_ratio := name.startswith("relative"):
            panel.axhline(1, color="grey", lw=0.8)
        panel.set_ylim(0, _reach(values, ends, 1 if is_ratio else _LEAST_HEIGHT))
    return ax


def _draw_indices(ax: Axes, fit: "StateSpaceFit", stock: int) -> list[np.ndarray]:
    """Draw each of a stock's indices as the biomass that it implies, and return those."""
    series, rows, drawn = fit._series, len(fit.years), []
    log_catchability = np.asarray(series.coordinates.part("catchability", fit.mode[0]))
    for k in np.flatnonzero(np.array(series.measured) == stock).tolist():
        weights = np.asarray(series.inputs)[:rows, k]  # of the year's time steps in the index
        times = np.array(fit.years) + weights @ np.linspace(0, 1, weights.shape[1])
        drawn.append(np.exp(np.asarray(series.observed)[:rows, k] - log_catchability[k]))
        label = f"index {k + 1} / catchability" if series.measured[1:] else "index / catchability"
        ax.plot(times, drawn[-1], marker(k), ms=3, color=colour(k + 1), label=label)
    return drawn


def one_step_residuals(
    result: "StateSpaceFit | StateSpaceAssessment", name: str = "catch", *, ax: Axes | None = None
) -> Axes:
    """The one-step-ahead residuals of one series: by year, or as bubbles by year and age.

    They are in standard deviations, and are independent standard normals if the model is right.

    Args:
        result: a result of `calibration.fit_state_space` or `assessment.assess_state_space`.
        name: a catch, index or survey, as `result.one_step_residuals()` names it.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    tables = result.one_step_residuals()
    require_choice("name", name, tables)
    table = np.asarray(tables[name])
    labelled: Any = getattr(result, "data", result)
    if table.ndim == 2:
        return draw_bubbles(ax, labelled, table, name, "forecast", "one-step-ahead residual (SD)")
    ax = by_year(ax, "one-step-ahead residual (SD)")
    ax.axhline(0, color="grey", lw=0.8)
    ax.plot(labelled.years, table, "o", ms=4, color=colour(0), label="residual")
    ax.axhspan(
        -_NORMAL_95, _NORMAL_95, color="grey", alpha=0.12, lw=0, label="95% under a right model"
    )
    return heading(legend(ax), name)


def _column(fit: "StateSpaceFit", stock: int | str) -> int:
    return position([Variable(name) for name in fit.stocks], stock)


def _reach(values: np.ndarray, ends: np.ndarray, least: float) -> float:
    """Where an axis ends: past all `values` and `least`, and past the `ends` if they are near."""
    largest = np.nanmax(values, initial=least)
    return HEADROOM * float(np.clip(np.nan_to_num(ends).max(), largest, _MOST_ROOM * largest))
