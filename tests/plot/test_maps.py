from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np

import jaxfish as jf
from jaxfish.control.grids.interpolation import GridFunction


def test_a_map_names_its_slice_with_units_and_keeps_its_ticks_apart():
    grid = jf.Grid.uniform([0.0] * 3, [20000.0, 8000.0, 8000.0], [3] * 3)
    risk = GridFunction(grid, np.linspace(0, 1, 27).reshape(grid.shape))
    ax = jf.plot.risk(jf.models.CapelinCodHerring(), risk, at=[0, 0, 1947])
    ax.figure.canvas.draw()
    boxes = [tick.get_window_extent() for tick in ax.get_xticklabels()]
    plt.close(ax.figure)
    assert ax.get_title("right") == "herring (thousand tonnes) = 1947"
    assert all(right.x0 - left.x1 > left.height for left, right in pairwise(boxes))
