"""Figures of a stock assessment."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxfish.assessment import Assessment, StateSpaceAssessment, StockData
from jaxfish.plot.style import axes, colour, legend, plain


def stock_summary(
    assessment: Assessment, peels: Sequence[Assessment] = (), *, ax: Any = None
) -> Any:
    """Catch, recruits, mean F and spawning biomass on four axes, with any intervals and peels."""
    if ax is None:
        ax = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")[1]
    low, high = assessment.mean_f_ages
    labels = {
        "catch": "catch (numbers × weight)",
        "recruits": f"recruits at age {assessment.data.ages[0]} (numbers)",
        "mean_f": f"mean F, ages {low}-{high} (1/year)",
        "spawning_biomass": "spawning biomass (numbers × weight)",
    }
    for panel, (name, label) in zip(np.ravel(ax), labels.items(), strict=True):
        axes(panel, "year", label)
        for peel in peels if name != "catch" else ():
            panel.plot(
                peel.data.years,
                getattr(peel, name),
                color=colour(1),
                lw=0.7,
                marker="o",
                ms=3,
                markevery=[-1],
            )
        if isinstance(assessment, StateSpaceAssessment) and name != "catch":
            ends = assessment.interval(name)
            panel.fill_between(assessment.data.years, *ends, color=colour(0), alpha=0.2, lw=0)
        panel.plot(assessment.data.years, getattr(assessment, name), color=colour(0))
        panel.set_ylim(bottom=0)
    return ax


def survey_residuals(assessment: Assessment, fleet: int = 0, *, ax: Axes | None = None) -> Axes:
    """One fleet's log catchability residuals, as bubbles whose area is their size."""
    if assessment.residuals is None:
        raise ValueError("This assessment was not tuned, so it has no residuals.")
    data, residuals = assessment.data, np.asarray(assessment.residuals)[fleet]
    return draw_bubbles(ax, data, residuals, data.fleets[fleet], "fitted", "log residual")


def draw_bubbles(
    ax: Axes | None, data: StockData, residuals: np.ndarray, title: str, basis: str, kind: str
) -> Axes:
    ax = axes(ax, "year", "age (years)")
    years, ages = np.meshgrid(data.years, data.ages, indexing="ij")
    for number, (sign, label) in enumerate(((1, f"more than {basis}"), (-1, "fewer"))):
        shown = sign * residuals > 0
        ax.scatter(
            years[shown], ages[shown], 50 * abs(residuals[shown]), colour(number), alpha=0.6, lw=0
        )
        ax.scatter([], [], 50, colour(number), alpha=0.6, lw=0, label=f"{label} ({kind} {sign})")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_title(plain(title), fontsize=10, pad=26, loc="left")
    return legend(ax)
