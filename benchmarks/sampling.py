"""Monte Carlo paths."""

from functools import partial

import jax
import numpy as np

import jaxfish as jf
from benchmarks.baselines import paths
from benchmarks.measure import Agreement, against_numpy

MODEL, START = jf.models.CapelinCod(noise=[[0.2, 0.2], [0.2, 0.2]]), [9000.0, 2800.0]
run = partial(jf.simulate, MODEL, x0=START, years=100, key=jax.random.key(0))


def means_agree(ours, theirs):
    """The two sides draw different random numbers, so they may differ by four standard errors."""
    error = np.sqrt(ours.var() / ours.size + theirs.var() / theirs.size)
    return Agreement("mean values", abs(ours.mean() / theirs.mean() - 1), 4 * error / theirs.mean())


def monte_carlo():
    solution = jf.solve(MODEL)
    table = jax.tree.map(np.array, (solution.grid.axes, solution.policy.values, MODEL.noise))
    in_numpy = partial(paths.present_values, *table, START, years=100)
    yield against_numpy(
        "10,000 paths of 100 years",
        lambda: np.asarray(run(solution, replicates=10_000).present_value),
        partial(in_numpy, 10_000),
        [partial(in_numpy, 5_000)] * 2,
        means_agree,
    )


GROUPS = (monte_carlo,)
