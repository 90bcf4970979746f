"""Howard's policy iteration on the upwind chain of capelin and cod, with SciPy's sparse LU."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from benchmarks.baselines import barents
from benchmarks.baselines.grids import coarse_to_fine, mesh

# The matrices are diagonally dominant, so they need no pivoting and no scaling.
NO_PIVOTING = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True, "Equil": False}}
ENOUGH_PROGRESS = 0.5  # old factors serve for as long as each step shrinks the residual by this


def solve(axes, sigma=0.0, tol=1e-6):
    """The value, where each stock has an independent proportional noise of size `sigma`."""
    return coarse_to_fine(partial(_solve_on, sigma=sigma), axes, tol, coarsest=30)


def _solve_on(axes, value, tol, sigma):
    stocks = mesh(axes)
    growth = barents.two_species_growth(*stocks)
    choosers = [barents.upwind_choice(i, axes, stocks, growth[i]) for i in (0, 1)]
    spread = [(sigma * x / axis[1]) ** 2 / 2 for x, axis in zip(stocks, axes, strict=True)]
    inverse, earlier = None, np.inf
    for _ in range(500):
        profits, drifts = zip(*(choose(value) for choose in choosers), strict=True)
        speeds = [drift / axis[1] for drift, axis in zip(drifts, axes, strict=True)]
        matrix = _discount_less_generator(speeds, spread)
        residual = sum(profits).ravel() - matrix @ value.ravel()
        worst = abs(residual).max()
        if worst <= tol * barents.DISCOUNT * value.max():
            return value
        if not sigma:
            inverse = _nearly_triangular_inverse(matrix)
        elif inverse is None or worst > ENOUGH_PROGRESS * earlier:
            inverse = _five_point_inverse(matrix)
        value, earlier = value + inverse(residual).reshape(value.shape), worst
    raise RuntimeError("Policy iteration did not converge.")


def _discount_less_generator(speeds, spread):
    diagonals, offsets = [], []
    for i, stride in enumerate((speeds[0].shape[1], 1)):
        up, down = (np.minimum(sign * speeds[i], 0) - spread[i] for sign in (-1, 1))
        up.swapaxes(0, i)[-1] = down.swapaxes(0, i)[0] = 0
        diagonals += [up.ravel(), down.ravel()]
        offsets += [stride, -stride]
    # By diagonals, SciPy holds a matrix column by column, so these rows give its transpose.
    data = [barents.DISCOUNT - sum(diagonals), *diagonals]
    size = speeds[0].size
    return sparse.dia_array((data, [0, *(-o for o in offsets)]), shape=(size, size)).tocsc().T


def _nearly_triangular_inverse(matrix):
    """Without noise the chain has few cycles. In the order of its flow, LU fills in only those."""
    # SciPy numbers the strong components in topological order.
    order = np.argsort(connected_components(matrix, connection="strong")[1], kind="stable")
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    rows = matrix[order]
    transposed = sparse.csc_array((rows.data, place[rows.indices], rows.indptr), matrix.shape)
    factors = splu(transposed, "NATURAL", relax=1, panel_size=1, **NO_PIVOTING)
    return lambda source: factors.solve(source[order], "T")[place]


def _five_point_inverse(matrix):
    factors = splu(matrix.T, "MMD_AT_PLUS_A", relax=1, panel_size=1, **NO_PIVOTING)
    return partial(factors.solve, trans="T")
