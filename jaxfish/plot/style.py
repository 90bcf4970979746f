"""What all figures share."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from numpy.typing import ArrayLike

from jaxfish.core.errors import unknown_name
from jaxfish.core.model import Variable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
HEADROOM = 1.05  # an axis from zero ends at this many times its largest value
_MARKERS = "os^Dv<>P"  # one more than the colours, so that 56 series all look different
_MARKS_ON_A_LINE = 6
_LEGEND: dict[str, Any] = {
    "alignment": "left",
    "frameon": False,
    "borderaxespad": 0.2,
    "columnspacing": 1.2,
    "fontsize": 9,
    "title_fontsize": 9,
}
_LETTER_WIDTH = 4.6  # points, on average in a legend
_KEY_WIDTH = 38  # points, of a legend's sample with the space around it
_TITLE_GAP = 6  # points


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(6, 4.2), layout="constrained")[1]
    ax.set_xlabel(plain(xlabel))
    ax.set_ylabel(plain(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    if isinstance(ax.yaxis.get_major_formatter(), ScalarFormatter):
        # Matplotlib writes a common factor or offset in the corner where the legend starts.
        ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    return ax


def by_year(ax: Axes | None, ylabel: str) -> Axes:
    """Axes for a yearly series, whose ticks are whole years."""
    ax = axes(ax, "year", ylabel)
    ax.xaxis.set_major_locator(whole_numbers())
    return ax


def whole_numbers() -> MaxNLocator:
    return MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])


def four_panels(ax: Any) -> Any:
    """The caller's array of four axes, or a new one."""
    if ax is None:
        return plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")[1]
    if np.size(ax) != 4:
        raise ValueError(f"ax must hold four axes, as from plt.subplots(2, 2), not {np.size(ax)}.")
    return ax


def from_zero(ax: Axes) -> Axes:
    """Start the vertical axis of a positive quantity at zero, or its least would look like none."""
    if ax.dataLim.y0 >= 0 and ax.dataLim.y1 > 0:
        ax.set_ylim(0, HEADROOM * ax.dataLim.y1)
    return ax


def draw_band(
    ax: Axes, x: ArrayLike, ends: Any, label: str | None, number: int = 0, alpha: float = 0.2
) -> None:
    ax.fill_between(x, *ends, color=colour(number), alpha=alpha, lw=0, label=label)


def draw_lines(ax: Axes, lines: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> None:
    """Named lines. Each has its markers at places of its own, so it shows where others cover it."""
    for number, (label, (x, y)) in enumerate(lines.items()):
        gap = max(np.size(x) // _MARKS_ON_A_LINE, min(len(lines), np.size(x)))
        marked = np.arange(number * gap // len(lines), np.size(x), gap)
        ax.plot(x, y, color=colour(number), label=plain(label), zorder=3 - number / len(lines))
        if len(lines) > 1:
            ax.lines[-1].set(marker=marker(number), markevery=marked.tolist(), markersize=5)


def legend(ax: Axes, title: str | None = None, handles: Sequence[Artist] | None = None) -> Axes:
    """A legend above the axes, where it hides nothing."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    ax.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=_columns(handles, _points(ax, ax.bbox.width)),
        title=title and plain(title),
        **_LEGEND,
    )
    return ax


def share_legend(panels: Sequence[Axes] | np.ndarray) -> None:
    """One legend under a figure of ours, in place of the equal ones that its panels have."""
    keys, first = [key for ax in panels if (key := ax.get_legend())], panels[0]
    for key in keys:
        key.remove()
    handles = first.get_legend_handles_labels()[0]
    first.figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=_columns(handles, _points(first, first.figure.bbox.width)),
        title=keys[0].get_title().get_text(),
        **_LEGEND,
    )


def heading(ax: Axes, title: str, side: Literal["left", "right"] = "left") -> Axes:
    """A title above any legend that the axes have, which Matplotlib's own would run into."""
    key = ax.get_legend()
    height = 0 if key is None else _points(ax, key.get_window_extent().height)
    ax.set_title(plain(title), loc=side, pad=height + _TITLE_GAP, fontsize=10)
    return ax


def _columns(handles: Sequence[Artist], room: float) -> int:
    """The most columns of a legend that fit in `room` points."""
    widths = [_KEY_WIDTH + _LETTER_WIDTH * len(str(own.get_label())) for own in handles]
    columns = max(len(widths), 1)
    while columns > 1 and sum(map(max, np.array_split(widths, columns))) > room:
        columns -= 1
    return columns


def _points(ax: Axes, pixels: float) -> float:
    return pixels * 72 / ax.figure.dpi


def plain(text: object) -> str:
    """Text that Matplotlib will not read as mathematics, nor leave out of a legend for its "_"."""
    return re.sub("^_", " _", str(text).replace("$", r"\$"))


def position(variables: Sequence[Variable], which: int | str) -> int:
    names = [variable.name for variable in variables]
    if isinstance(which, str) and which in names:
        return names.index(which)
    if isinstance(which, int) and 0 <= which < len(names):
        return which
    raise unknown_name("variable", str(which), names)
