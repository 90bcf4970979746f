"""The replay against the data, for the manual."""

import matplotlib.pyplot as plt

from jaxfish.plot.style import axes, colour
from scripts.observed_sea.data import LAST_FITTED, YEARS

# The title, the series, and for a table the ages that are shown with the first age of ours.
PANELS = (
    ("cod spawning biomass (kt)", "cod spawners", None),
    ("cod catch (kt)", "cod catch", None),
    ("cod weight (kg)", "cod weight", ((3, 5, 7, 10), 3)),
    ("share of cod mature", "cod maturity", ((5, 7, 10), 3)),
    ("capelin in October (kt)", "capelin biomass", None),
    ("capelin length (cm)", "capelin length", ((1, 2, 3), 1)),
    ("capelin eaten by a cod in winter (kg)", "capelin in winter diet", ((3, 6), 3)),
    ("herring spawning biomass (kt)", "herring spawners", None),
    ("herring weight (kg)", "herring weight", ((3, 5, 9), 1)),
)


def draw(data, seen, path):
    figure, panels = plt.subplots(3, 3, figsize=(12, 9), layout="constrained", sharex=True)
    for ax, (title, name, ages) in zip(panels.ravel(), PANELS, strict=True):
        axes(ax, "", "").set_title(title, loc="left", fontsize=10)
        observed = data[name].reindex(YEARS)
        lines = [(None, observed, seen[name])]
        if ages is not None:
            lines = [(f"age {a}", observed[a], seen[name][:, a - ages[1]]) for a in ages[0]]
        for number, (label, theirs, ours) in enumerate(lines):
            ax.plot(YEARS, theirs, "o", color=colour(number), markersize=3)
            ax.plot(YEARS, ours, color=colour(number), label=label)
        ax.axvspan(LAST_FITTED + 0.5, YEARS[-1] + 0.5, color="0.92", zorder=0)
        ax.set_ylim(bottom=0)
        if ages is not None:
            ax.legend(frameon=False, fontsize=8, ncols=len(lines), loc="upper left")
            ax.set_ylim(top=1.12 * ax.get_ylim()[1])
    figure.suptitle("Lines: the replay. Dots: the data. Grey: years that were not fitted.")
    figure.savefig(path, dpi=90)
