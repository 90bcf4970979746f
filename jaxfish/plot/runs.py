"""Figures of closed-loop runs, fleet runs and free-horizon paths."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from jaxfish.control.open_loop.path_problem import PathSolution
from jaxfish.ecosystem import FleetRun
from jaxfish.management import Outcome
from jaxfish.models import CarbonTax
from jaxfish.plot.style import COLOURS, axes, colour, legend, plain, position

_MASS = "thousand tonnes"


def trajectories(
    outcomes: Outcome | Mapping[str, Outcome],
    species: str,
    field: str = "biomass",
    *,
    ax: Axes | None = None,
) -> Axes:
    """The median and the middle 80% over time, for each named outcome."""
    named = {"median and 80%": outcomes} if isinstance(outcomes, Outcome) else outcomes
    unit = "1/year" if field == "estimated_f" else _MASS
    ax = axes(ax, "year", f"{species} {field.replace('_', ' ')} ({unit})")
    for number, (label, outcome) in enumerate(named.items()):
        low, median, high = np.quantile(getattr(outcome[species], field), [0.1, 0.5, 0.9], axis=0)
        years = np.arange(1, len(median) + 1)
        ax.fill_between(years, low, high, color=colour(number), alpha=0.12, lw=0)
        ax.plot(years, median, color=colour(number), label=plain(label))
    ax.set_ylim(bottom=0)
    return legend(ax)


def trade_off(outcomes: Mapping[str, Outcome], species: str, *, ax: Axes | None = None) -> Axes:
    """Mean catch against mean spawning biomass, with two Monte Carlo standard errors."""
    ax = axes(ax, f"mean {species} spawning biomass ({_MASS})", f"mean {species} catch ({_MASS})")
    few = len(outcomes) <= 2 * len(COLOURS)
    for number, (label, outcome) in enumerate(outcomes.items()):
        means = np.mean([outcome[species].spawning_biomass, outcome[species].catch], axis=2)
        (x, y), (dx, dy) = means.mean(axis=1), 2 * means.std(axis=1) / np.sqrt(means.shape[1])
        marker = "os"[number // len(COLOURS) % 2] if few else "o"
        ax.errorbar(x, y, dy, dx, marker, color=colour(number * few), label=plain(label))
    return legend(ax) if few else ax


def biomass(runs: FleetRun | Mapping[str, FleetRun], stock: str, *, ax: Axes | None = None) -> Axes:
    """A stock under each named fleet run, as the mean of any replicates."""
    ax = axes(ax, "year", f"{stock} biomass ({_MASS})")
    for number, (label, run) in enumerate(
        ({stock: runs} if isinstance(runs, FleetRun) else runs).items()
    ):
        series = np.asarray(run.biomass[stock])
        mean = series.reshape(-1, series.shape[-1]).mean(axis=0)
        ax.plot(
            np.arange(1, len(mean) + 1),
            mean,
            color=colour(number),
            label=plain(label),
            zorder=-number,
        )
    ax.set_ylim(bottom=0)
    return legend(ax)


def path(solution: PathSolution, variable: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """A state or control up to the stop."""
    everything = solution.labels.states + solution.labels.controls
    i = position(everything, variable)
    ax = axes(ax, "year", everything[i].label)
    ax.plot(solution.time, np.hstack([solution.state, solution.control])[:, i], color=colour(0))
    return ax


def pollution(model: CarbonTax, solution: PathSolution, *, ax: Axes | None = None) -> Axes:
    """The carbon tax model's pollution, before and after the switch."""
    ax = path(solution, "pollution", ax=ax)
    ax.lines[-1].set_label("on fossil fuel")
    ax.plot(*model.pollution_after(solution), "--", color=colour(2), label="after the switch")
    return legend(ax)


def tax(model: CarbonTax, solution: PathSolution, *, ax: Axes | None = None) -> Axes:
    """The carbon tax model's ad valorem tax."""
    ax = axes(ax, "year", "tax (% of private marginal cost)")
    ax.plot(solution.time, 100 * np.asarray(model.tax(solution).ad_valorem), color=colour(0))
    return ax
