"""Monte Carlo paths."""

from functools import partial

import jax
import numpy as np

import jaxfish as jf
from benchmarks import baselines
from benchmarks.measure import at_most, faster, peak_gigabytes, timed

MODEL, START = jf.models.CapelinCod(noise=[[0.2, 0.2], [0.2, 0.2]]), [9000.0, 2800.0]
run = partial(jf.simulate, MODEL, x0=START, years=100, key=jax.random.key(0))


def monte_carlo():
    solution = jf.solve(MODEL)
    ours = timed(partial(run, solution, replicates=10_000))
    table = jax.tree.map(np.array, (solution.grid.axes, solution.policy.values, MODEL.noise))
    theirs = timed(partial(baselines.monte_carlo, *table, START, 10_000, 100), 1, warm_up=False)
    notes = f"mean values {ours.result.present_value.mean():.0f} and {theirs.result.mean():.0f}"
    yield faster("10,000 paths of 100 years", ours, "NumPy with SciPy", theirs, 5, notes)


def million_paths():
    code = (
        "from benchmarks.sampling import *\nrun(jf.solve(MODEL), replicates=10**6, years=20, "
        "keep_paths=False)"
    )
    yield at_most("peak memory, a million paths of 20 years", peak_gigabytes(code), 2, " GB")


GROUPS = monte_carlo, million_paths
