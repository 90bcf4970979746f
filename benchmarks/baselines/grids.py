"""Uniform grids that start at zero, given as a list of axes."""

import numpy as np


def mesh(axes):
    return np.meshgrid(*axes, indexing="ij", sparse=True)


def coarse_to_fine(solve_on, axes, tol, coarsest):
    """`solve_on(axes, guess, tol)`, from the answer on a grid of twice the spacing, and so on."""
    if max(map(len, axes)) <= coarsest:
        return solve_on(axes, np.zeros([len(axis) for axis in axes]), tol)
    coarse = [np.linspace(0, axis[-1], len(axis) // 2 + 1) for axis in axes]
    # A guess need be no better than the difference between the two grids' answers.
    guess = coarse_to_fine(solve_on, coarse, max(tol, 1e-3), coarsest)
    return solve_on(axes, resampled(guess, axes), tol)


def resampled(table, axes):
    for i, axis in enumerate(axes):
        place = np.linspace(0, table.shape[i] - 1, len(axis))
        cell = np.minimum(place.astype(int), table.shape[i] - 2)
        share = (place - cell).reshape(-1, *[1] * (table.ndim - 1 - i))
        table = (1 - share) * table.take(cell, i) + share * table.take(cell + 1, i)
    return table
