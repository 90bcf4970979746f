"""Monte Carlo paths."""

from functools import partial

import jax
import numpy as np

import jaxfish as jf
from benchmarks.baselines import paths
from benchmarks.measure import Agreement, faster, once, timed

MODEL, START = jf.models.CapelinCod(noise=[[0.2, 0.2], [0.2, 0.2]]), [9000.0, 2800.0]
run = partial(jf.simulate, MODEL, x0=START, years=100, key=jax.random.key(0))


def means_agree(ours, theirs):
    """The two sides draw different random numbers, so they may differ by four standard errors."""
    error = np.sqrt(ours.var() / ours.size + theirs.var() / theirs.size)
    return Agreement("mean values", abs(ours.mean() / theirs.mean() - 1), 4 * error / theirs.mean())


def monte_carlo():
    solution = jf.solve(MODEL)
    ours = timed(partial(run, solution, replicates=10_000))
    table = jax.tree.map(np.array, (solution.grid.axes, solution.policy.values, MODEL.noise))
    theirs = once(partial(paths.present_values, *table, START, 10_000, 100))
    check = means_agree(np.asarray(ours.result.present_value), theirs.result)
    yield faster("10,000 paths of 100 years", ours, "NumPy", theirs, check)


GROUPS = (monte_carlo,)
