"""A process that solves each case named on its input, and answers with the time that it took.

It uses only released names, so it runs on either copy of jaxfish.
"""

import sys
from functools import partial

import jax
import numpy as np

import jaxfish as jf
from benchmarks.measure import once
from benchmarks.problems import cube, square
from jaxfish.models import CapelinCod, CapelinCodHerring, Schaefer


def cases():
    under_jit = jax.jit(lambda discount: jf.solve(CapelinCod(discount=discount), square(201)))
    return {
        "three species, 101³": partial(jf.solve, CapelinCodHerring(), cube(101)),
        "three species, 41³": partial(jf.solve, CapelinCodHerring(), cube(41)),
        "capelin-cod, 401²": partial(jf.solve, CapelinCod(), square(401)),
        "capelin-cod, 201², with noise": partial(jf.solve, CapelinCod(noise=0.2)),
        "capelin-cod, 51²": partial(jf.solve, CapelinCod(), square(51)),
        "Schaefer, 801 nodes": partial(jf.solve, Schaefer(demand_slope=0.01, cost=1000.0)),
        "capelin-cod, 201², under `jax.jit`": partial(under_jit, 0.05),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    solvers = cases()
    print("ready", flush=True)
    for line in sys.stdin:
        timing = once(solvers[line.strip()])
        np.save("value.npy", timing.result.value.values)
        print(timing.seconds, flush=True)
