"""The figures of an experiment, which may have more cases than one pair of axes can hold."""

import math
from collections.abc import Mapping, Sequence

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxfish.management import Case, Outcome
from jaxfish.plot.runs import trade_off, trajectories
from jaxfish.plot.style import COLOURS, HEADROOM, axes, heading, share_legend

_MOST_LINES = len(COLOURS)
_MOST_PANELS = 9
_MOST_COLUMNS = 3
_PANEL_INCHES = 3.8, 3.6


def case_trajectories(
    cases: Sequence[Case], outcomes: Mapping[str, Outcome], species: str, field: str
) -> np.ndarray:
    """The cases over time, in a panel for each strategy if those are crossed with factors.

    Where there are too many to read, the title says how many are left out.
    """
    panels = {
        title: dict(list(lines.items())[:_MOST_LINES])
        for title, lines in list(_by_strategy(cases, outcomes).items())[:_MOST_PANELS]
    }
    drawn = _shared_axes(len(panels))
    for ax, lines in zip(drawn, panels.values(), strict=True):
        trajectories(lines, species, field, ax=ax)
    if len(drawn) > 1:
        share_legend(drawn)
        for ax, title in zip(drawn, panels, strict=True):
            heading(ax, title)
            ax.yaxis.label.set_visible(ax.get_subplotspec().is_first_col())
    drawn[0].set_ylim(0, HEADROOM * max(ax.dataLim.y1 for ax in drawn) or None)
    if (shown := sum(map(len, panels.values()))) < len(cases):
        note = f"Only {shown} of the {len(cases)} cases are shown; trajectories.nc has them all."
        drawn[0].figure.suptitle(note, fontsize=10)
    return drawn


def case_trade_off(outcomes: Mapping[str, Outcome], species: str, skip: int) -> Axes:
    """The trade-off over the years that the tables use, which leave out the first `skip`."""
    later = {name: jax.tree.map(lambda a: a[:, skip:], own) for name, own in outcomes.items()}
    ax = trade_off(later, species)
    if skip:
        ax.set_xlabel(f"{ax.get_xlabel()}, from year {skip + 1}")
    return ax


def _by_strategy(
    cases: Sequence[Case], outcomes: Mapping[str, Outcome]
) -> dict[str, dict[str, Outcome]]:
    """Each panel's lines by its title, which is empty if there is just one panel."""
    strategies = {case.levels.get("strategy") for case in cases}
    if len(strategies) in (1, len(cases)):
        return {"": dict(outcomes)}
    panels: dict[str, dict[str, Outcome]] = {}
    for case, outcome in zip(cases, outcomes.values(), strict=True):
        levels = dict(case.levels)
        lines = panels.setdefault(levels.pop("strategy"), {})
        lines[", ".join(f"{factor} = {level}" for factor, level in levels.items())] = outcome
    return panels


def _shared_axes(count: int) -> np.ndarray:
    """Axes in rows, on one scale."""
    if count == 1:
        return np.array([axes(None, "", "")])
    rows = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / rows)
    size = columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1]
    panels = plt.subplots(rows, columns, sharey=True, figsize=size, layout="constrained")[1].ravel()
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]
