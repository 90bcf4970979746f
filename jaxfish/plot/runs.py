"""Figures of closed-loop runs and fleet runs."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from jaxfish.core.errors import require_choice
from jaxfish.ecosystem import FleetRun
from jaxfish.management import Outcome
from jaxfish.management.outcome import Trajectory
from jaxfish.plot.style import (
    COLOURS,
    axes,
    by_year,
    colour,
    draw_band,
    draw_lines,
    from_zero,
    legend,
    plain,
)

_MASS = "thousand tonnes"
_SERIES = [field for field in Trajectory._fields if field != "numbers"]
_MOST_IN_LEGEND = 2 * len(COLOURS)
_POINT_SIZE, _NAME_SIZE = 6, 7  # in printer's points
_RING_SIZE = 4  # what a point grows by for each one that covers it
_SAME_PLACE = 0.015  # of an axis: about half a point's width


def trajectories(
    outcomes: Outcome | Mapping[str, Outcome],
    species: str,
    field: str = "biomass",
    *,
    ax: Axes | None = None,
) -> Axes:
    """The median of the replicates in each year, in a band that holds the middle 80% of them.

    Each line has markers of its own, so lines that coincide can all be seen.

    Args:
        outcomes: a result of `management.evaluate`, or several by name.
        species: the stock to show.
        field: "biomass", "spawning_biomass", "local_biomass", "catch", "discards", "quota" or
            "estimated_biomass", in thousand tonnes; or "estimated_f", per year.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    require_choice("field", field, _SERIES)
    named = {species: outcomes} if isinstance(outcomes, Outcome) else outcomes
    label = "estimated F (1/year)" if field == "estimated_f" else f"{field} ({_MASS})"
    ax, medians = by_year(ax, f"{species} {label.replace('_', ' ')}"), {}
    for number, (name, outcome) in enumerate(named.items()):
        low, median, high = np.quantile(getattr(outcome[species], field), [0.1, 0.5, 0.9], axis=0)
        medians[name] = _years(median), median
        draw_band(ax, _years(median), (low, high), None, number, alpha=0.12)
    draw_lines(ax, medians)
    from_zero(ax)
    return legend(ax, "lines: medians; bands: the middle 80% of replicates")


def trade_off(outcomes: Mapping[str, Outcome], species: str, *, ax: Axes | None = None) -> Axes:
    """Mean catch against mean spawning biomass, with bars of two Monte Carlo standard errors.

    The means are over all years and replicates. A point that others cover is drawn larger, as a
    ring around them. Past 14 outcomes, the names stand by the points.

    Args:
        outcomes: results of `management.evaluate`, by name.
        species: the stock to show.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    ax = axes(ax, f"mean {species} spawning biomass ({_MASS})", f"mean {species} catch ({_MASS})")
    found = [_mean_and_error(outcome[species]) for outcome in outcomes.values()]
    points, errors = np.reshape(found, (-1, 2, 2)).swapaxes(0, 1)
    is_crowded = len(outcomes) > _MOST_IN_LEGEND
    for number, (name, (x, y), (dx, dy)) in enumerate(zip(outcomes, points, errors, strict=True)):
        own, covering = colour(0 if is_crowded else number), _covering(points, errors, number)
        ax.errorbar(x, y, dy, dx, "none", ecolor=own, elinewidth=0.8, zorder=1)
        if is_crowded:
            ax.plot(x, y, "o", color=own, ms=3)
            offset = 3, 3 + _NAME_SIZE * covering
            ax.annotate(plain(name), (x, y), offset, textcoords="offset points", size=_NAME_SIZE)
        else:
            size = _POINT_SIZE + _RING_SIZE * covering
            ax.plot(x, y, "os"[number // len(COLOURS)], color=own, ms=size, label=plain(name))
    key = legend(ax, "bars: ± 2 Monte Carlo standard errors").get_legend()
    for sample in key.get_lines() if key else ():
        sample.set_markersize(_POINT_SIZE)
    return ax


def _mean_and_error(run: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """Of spawning biomass and catch. The error is two standard errors."""
    means = np.mean([run.spawning_biomass, run.catch], axis=2)
    return means.mean(axis=1), 2 * means.std(axis=1) / np.sqrt(means.shape[1])


def _covering(points: np.ndarray, errors: np.ndarray, number: int) -> int:
    """How many later points are drawn on top of this one."""
    span = np.ptp([points - errors, points + errors], axis=(0, 1))
    return int((abs(points[number + 1 :] - points[number]) <= _SAME_PLACE * span).all(axis=1).sum())


def biomass(runs: FleetRun | Mapping[str, FleetRun], stock: str, *, ax: Axes | None = None) -> Axes:
    """A stock's biomass in each year of a run of the fleets, as the mean of any replicates.

    Args:
        runs: a result of `ecosystem.run_fleets`, or several by name.
        stock: the stock to show.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    means = {}
    for name, run in ({stock: runs} if isinstance(runs, FleetRun) else runs).items():
        require_choice("stock", stock, run.biomass)
        series = np.asarray(run.biomass[stock])
        mean = series.reshape(-1, series.shape[-1]).mean(axis=0)
        means[name] = _years(mean), mean
    ax = by_year(ax, f"{stock} biomass ({_MASS})")
    draw_lines(ax, means)
    from_zero(ax)
    return legend(ax)


def _years(series: np.ndarray) -> np.ndarray:
    return np.arange(1, len(series) + 1)
