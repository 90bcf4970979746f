"""The order of `MarkovChain(order=2)` on closed forms. Run as a module, it prints a table."""

from typing import NamedTuple

import jax
import numpy as np

import jaxfish as jf
from tests.control.hjb.smooth import Timed, Walled, cylinder, gompertz
from tests.problems import order

SECOND = jf.MarkovChain(order=2)


def line(nodes):
    return jf.Grid.uniform([0.2], [4.0], [nodes])


def stretched(states):
    return lambda nodes: jf.Grid([np.geomspace(0.1, 8, nodes)] * states)


def states_in(lower, upper):
    return np.random.default_rng(0).uniform(lower, upper, (1000, len(lower)))


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


STOCK, STOCKS = states_in([0.4], [2.5]), states_in([0.4, 0.4], [2.5, 2.5])
ANGLES = states_in([-0.2, 0], [1.2, 6.28])
CASES = {
    "one stock": lambda: (gompertz(1), line, STOCK, [80, 160]),
    "with noise, on an uneven axis": lambda: (gompertz(1, 0.2), stretched(1), STOCK, [80, 160]),
    # A jump is a whole number of cells, so the error falls unevenly from one grid to the next.
    "two stocks, one shock": lambda: (
        gompertz(2, [[0.25], [-0.2]]),
        stretched(2),
        STOCKS,
        [40, 320],
    ),
    "noise, stopping and a periodic axis": lambda: (Walled(), cylinder, ANGLES, [40, 80]),
    "a horizon and a periodic axis": lambda: (Timed(), cylinder, ANGLES, [40, 80]),
}


class Errors(NamedTuple):
    """At each state."""

    true: np.ndarray
    estimated: np.ndarray


def measured(name):
    """The orders of the value and the policy, and their errors on a coarse grid and a fine one."""
    problem, grid, x, cells = CASES[name]()
    values, policies = [], []
    for count in cells:
        times = {"horizon": 3.0, "time_steps": count} if isinstance(problem, Timed) else {}
        found = jf.solve(problem, grid(count + 1), scheme=SECOND, tol=1e-9, throw=False, **times)
        assert found.converged
        value, policy = problem.exact_value(x), problem.exact_policy(x)
        values.append(Errors(abs(found.value(x) - value), abs(found.grid_error(x))))
        policies.append(Errors(abs(found.policy(x) - policy), found.policy_error(x)))
    sizes = [[rms(own.true) for own in values], [own.true.mean() for own in policies]]
    return -order(cells, np.transpose(sizes)), values, policies


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in CASES:
        orders, *errors = measured(name)
        shares = [fine.estimated.mean() / fine.true.mean() for _, fine in errors]
        print("| {} | {:.2f} | {:.2f} | {:.1f} | {:.1f} |".format(name, *orders, *shares))
