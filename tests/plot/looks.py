"""What a reader sees in a figure."""

import numpy as np
from matplotlib.colors import to_rgb


def legend_of(ax):
    """The legend's title, and then its entries."""
    key = ax.get_legend()
    return [text.get_text() for text in (key.get_title(), *key.get_texts())]


def pixels_of(ax, colour):
    """How many pixels inside the axes have the colour, after all has been drawn over it."""
    ax.figure.canvas.draw()
    left, bottom, right, top = map(round, ax.bbox.extents)
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1][bottom:top, left:right, :3]
    return (abs(image / 255 - np.array([[to_rgb(colour)]])).max(axis=-1) < 0.1).sum()
