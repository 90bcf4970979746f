"""Figures of a stock assessment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxfish.assessment import Assessment, StateSpaceAssessment, StockData
from jaxfish.plot.style import (
    by_year,
    colour,
    draw_band,
    four_panels,
    from_zero,
    heading,
    legend,
    whole_numbers,
)

_MASS = "the data's numbers × weights"
_UNIT_BUBBLE = 50  # square points: the area of a residual of 1
_ROOMY_YEARS = 40  # with more, the bubbles shrink to keep apart


def stock_summary(
    assessment: Assessment, peels: Sequence[Assessment] = (), *, ax: Any = None
) -> Any:
    """Catch, recruits, mean F and spawning biomass by year, on four axes.

    A state-space assessment also shows its 95% intervals. Masses are the data's numbers times
    their weights: tonnes, if those are thousands and kilograms.

    Args:
        assessment: a result of `assessment.assess` or `assessment.assess_state_space`.
        peels: the runs of a retrospective analysis. Each is a thin line with a dot at its end.
        ax: an array of four axes to draw on; by default, those of a new figure.

    Returns:
        The array of axes, with shape `(2, 2)` if it is new.
    """
    ax, years, (low, high) = four_panels(ax), assessment.data.years, assessment.mean_f_ages
    labels = {
        "catch": f"catch\n({_MASS})",
        "recruits": f"recruits at age {assessment.data.ages[0]}\n(in the data's unit)",
        "mean_f": f"mean F, ages {low}-{high} (1/year)",
        "spawning_biomass": f"spawning biomass\n({_MASS})",
    }
    panels = dict(zip(labels, np.ravel(ax), strict=True))
    for name, panel in panels.items():
        by_year(panel, labels[name]).yaxis.set_major_formatter("{x:,.12g}")
        panel.plot(years, getattr(assessment, name), color=colour(0), label="estimate", zorder=3)
        if name != "catch":
            if isinstance(assessment, StateSpaceAssessment):
                draw_band(panel, years, assessment.interval(name), "95% interval")
            _draw_peels(panel, peels, name)
        from_zero(panel)
    if peels or isinstance(assessment, StateSpaceAssessment):
        legend(panels["recruits"])
    return ax


def _draw_peels(ax: Axes, peels: Sequence[Assessment], name: str) -> None:
    for number, peel in enumerate(peels):
        (line,) = ax.plot(peel.data.years, getattr(peel, name), color=colour(1), lw=0.7)
        line.set(marker="o", markersize=3, markevery=[-1])
        if number == 0:
            line.set_label(f"{len(peels)} retrospective peel{'s' * (len(peels) > 1)}")


def survey_residuals(assessment: Assessment, fleet: int = 0, *, ax: Axes | None = None) -> Axes:
    """One survey's log catchability residuals by year and age, as bubbles whose area is their size.

    Args:
        assessment: an assessment that was tuned to surveys.
        fleet: the survey's position in `assessment.data.fleets`.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    if assessment.residuals is None:
        raise ValueError("This assessment was not tuned, so it has no residuals.")
    data, residuals = assessment.data, np.asarray(assessment.residuals)[fleet]
    return draw_bubbles(ax, data, residuals, data.fleets[fleet], "fitted", "log residual")


def draw_bubbles(
    ax: Axes | None, data: StockData, residuals: np.ndarray, title: str, basis: str, kind: str
) -> Axes:
    """Residuals by year and age. `basis` is what the data are set against, and `kind` the scale."""
    ax = by_year(ax, "age (years)")
    ax.yaxis.set_major_locator(whole_numbers())
    years, ages = np.meshgrid(data.years, data.ages, indexing="ij")
    unit = _UNIT_BUBBLE / max(np.isfinite(residuals).any(axis=1).sum() / _ROOMY_YEARS, 1) ** 2
    for number, (sign, side) in enumerate(((1, "more"), (-1, "fewer"))):
        shown = sign * residuals > 0
        style: dict[str, Any] = {"color": colour(number), "alpha": 0.6, "lw": 0}
        ax.scatter(years[shown], ages[shown], unit * abs(residuals[shown]), **style)
        ax.scatter([], [], unit, label=f"{sign:+}: {side} than {basis}", **style)
    return heading(legend(ax, f"area: the size of the {kind}"), title)
