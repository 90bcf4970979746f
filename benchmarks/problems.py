"""The grids and constants that the benchmarks of solving share."""

import numpy as np

import jaxfish as jf

SAME_EQUATIONS = 2e-6  # how far two values may differ, if each is within 1e-6 of the solution
STEADY_STATE = np.array([2820.9, 3198.2, 1947.1])  # of the three species


def axes_of(grid):
    return [np.asarray(axis) for axis in grid.axes]


def cube(nodes):
    return jf.Grid.uniform([0.0] * 3, [10000.0, 6000.0, 8000.0], [nodes] * 3)


def square(nodes):
    return jf.Grid.uniform([0.0] * 2, [12000.0, 6000.0], [nodes] * 2)
