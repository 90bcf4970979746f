"""QuantEcon's policy iteration on the upwind chain of capelin and cod, with a list of catches."""

from functools import partial

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse

from benchmarks.baselines import barents
from benchmarks.baselines.grids import coarse_to_fine, mesh

MOST_WORTH_CATCHING = 555.0, 1000.0  # just above the largest catches of the solved policy


def solve(axes, levels):
    """The value, with `levels` catches of each stock to choose from at each node."""
    return coarse_to_fine(partial(_solve_on, levels=levels), axes, tol=0, coarsest=30)


def _solve_on(axes, guess, tol, levels):
    """Policy iteration on a finite problem ends exactly, so it has no use for `tol`."""
    stocks, size = mesh(axes), guess.size
    growth, node = barents.two_species_growth(*stocks), np.arange(size, dtype=np.int32)
    options = []
    for i, stride in enumerate((len(axes[1]), 1)):
        catch = _catches(i, stocks, growth[i], levels)
        speed = (growth[i][..., None] - catch) / axes[i][1]
        top, bottom = speed.swapaxes(0, i)[-1], speed.swapaxes(0, i)[0]
        top[top > 0] = bottom[bottom < 0] = 0
        profit = barents.profit(i, catch, stocks[1][..., None])
        pairs = (size, levels, 1) if i == 0 else (size, 1, levels)
        offset = stride * np.sign(speed).astype(np.int32)
        options.append([table.reshape(pairs) for table in (profit, abs(speed), offset)])
    profits, rates, offsets = zip(*options, strict=True)

    # One clock for all nodes turns the chain into one in discrete time.
    pace = sum(rate.max() for rate in rates)
    shares = [rate / pace for rate in rates]
    data = np.stack(np.broadcast_arrays(*shares, 1 - sum(shares)), axis=-1).ravel()
    here = node[:, None, None]
    columns = np.stack(np.broadcast_arrays(*(here + o for o in offsets), here), axis=-1).ravel()
    starts = np.arange(0, len(data) + 1, 3, dtype=np.int32)
    problem = DiscreteDP(
        sum(profits).ravel() / (pace + barents.DISCOUNT),
        sparse.csr_matrix((data, columns, starts), shape=(len(starts) - 1, size)),
        pace / (pace + barents.DISCOUNT),
        np.repeat(node, levels**2),
        np.tile(np.arange(levels**2, dtype=np.int32), size),
    )
    return problem.solve("policy_iteration", v_init=guess.ravel()).v.reshape(guess.shape)


def _catches(i, stocks, growth, levels):
    """Even steps up to the most that is worth catching, and the one that holds the stock still."""
    steps = np.broadcast_to(
        np.linspace(0, MOST_WORTH_CATCHING[i], levels - 1), (*growth.shape, levels - 1)
    )
    still = np.clip(growth, 0, barents.MAX_CATCH)[..., None]
    return np.concatenate([steps, still], axis=-1) * (stocks[i] > 0)[..., None]
