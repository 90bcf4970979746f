"""The method of Aanestad (2009, Essay IV, 5.2.5) for three species.

It alternates catches from the first-order conditions with value iteration on the semi-Lagrangian
equation. Here it also runs from coarse grids to fine, iterates in Jacobi's form, and takes the
slopes upwind, without which the policies cycle on coarse grids.
"""

import itertools

import numpy as np
from scipy import sparse

from benchmarks.baselines import barents
from benchmarks.baselines.grids import coarse_to_fine, mesh

STEP = 0.05  # years
KEEP = 1 - barents.DISCOUNT * STEP
SWEEPS = 40  # of value iteration for each policy; 20 and 80 are slower


def solve(axes, tol=1e-6):
    return coarse_to_fine(_solve_on, axes, tol, coarsest=11)


def _solve_on(axes, value, tol):
    stocks = mesh(axes)
    growth = barents.three_species_growth(*stocks)
    most = [np.clip(stocks[i] / STEP + growth[i], 0, barents.MAX_CATCH) for i in (0, 1)]
    choosers = [barents.upwind_choice(i, axes, stocks, growth[i], most[i]) for i in (0, 1)]
    for _ in range(500):
        profits, drifts = zip(*(choose(KEEP * value) for choose in choosers), strict=True)
        ends = [x + STEP * rate for x, rate in zip(stocks, (*drifts, growth[2]), strict=True)]
        matrix, flat = _discounted_moves(axes, ends), value.ravel()
        residual = STEP * sum(profits).ravel() + matrix @ flat - flat
        if abs(residual).max() <= tol * (1 - KEEP) * flat.max():
            return value
        value = value + _correction(matrix, residual).reshape(value.shape)
    raise RuntimeError("The thesis's method did not converge.")


def _discounted_moves(axes, ends):
    """A sparse matrix that interpolates a value at the `ends` of each node's step."""
    shape = [len(axis) for axis in axes]
    first, weights = 0, [np.float64(KEEP)]
    for axis, end in zip(axes, ends, strict=True):
        place = np.clip(end.ravel() / axis[1], 0, len(axis) - 1)
        cell = np.minimum(place.astype(np.int32), len(axis) - 2)
        first, share = first * len(axis) + cell, place - cell
        weights = [weight * side for weight in weights for side in (1 - share, share)]
    corners = np.transpose(list(itertools.product((0, 1), repeat=len(axes))))
    columns = first[:, None] + np.ravel_multi_index(corners, shape).astype(np.int32)
    starts = len(weights) * np.arange(len(first) + 1, dtype=np.int32)
    entries = np.stack(weights, axis=1).ravel(), columns.ravel(), starts
    return sparse.csr_array(entries, shape=(len(first), len(first)))


def _correction(matrix, residual):
    """Value iteration on the change of value, for which float32 is enough."""
    # A short step mostly stays on its node. Solving for that share saves most of the sweeps.
    scale = (1 / (1 - matrix.diagonal())).astype(np.float32)
    moves = matrix.astype(np.float32)
    rows = np.arange(len(scale), dtype=np.int32)[:, None]
    moves.data *= (scale[:, None] * (moves.indices.reshape(len(scale), -1) != rows)).ravel()
    moves.eliminate_zeros()
    change = source = scale * residual.astype(np.float32)
    for _ in range(SWEEPS):
        change = moves @ change
        change += source
    return change
