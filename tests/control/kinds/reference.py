"""Known answers for each kind of problem. `python -m tests.control.kinds.reference` prints ours."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxfish as jf
from tests.field_problems import Crashes, FishWar, Huggett, Regimes, Regulator, Ruin, line

BOTH = [[1.0, 0.5], [1.0, 1.5]]


def with_regimes(lower, upper, nodes, regimes=(0.5, 1.5)):
    return jf.Grid([np.linspace(lower, upper, nodes), regimes], discrete=[1])


def barrier(solution):
    """The first stock at which dividends are paid."""
    return solution.grid.axes[0][1 + np.argmax(solution.policy.values[1:, 0] > 0)]


def escapement(solution):
    return 100 - solution.policy([100.0])[0]


class Row(NamedTuple):
    """`read` gives the figure of the policy that should be `policy`. `order` is the value's."""

    problem: object
    grid: Callable
    nodes: int
    x: list
    value: list
    read: Callable
    policy: list
    order: int | None
    horizon: float | None = None

    def solved(self, coarsening=1):
        nodes = (self.nodes - 1) // coarsening + 1
        steps = self.horizon and 300 // coarsening
        return jf.solve(self.problem, self.grid(nodes), horizon=self.horizon, time_steps=steps)

    def measured_order(self, fine):
        errors = [abs(s.value(self.x) - np.array(self.value)).max() for s in (self.solved(3), fine)]
        return np.log(errors[0] / errors[1]) / np.log(3)


def _catch(solution):
    return solution.policy(BOTH if solution.grid.ndim == 2 else [[1.0]])[:, 0]


ROWS = {
    "Reed's escapement": Row(
        jf.models.Reed(),
        lambda n: line(0, 120, n),
        241,
        [100.0],
        870.026,
        escapement,
        27.7493,
        None,
    ),
    "the same with noise": Row(
        jf.models.Reed(noise=0.15),
        lambda n: line(0, 360, n),
        241,
        [100.0],
        870.026,
        escapement,
        27.7493,
        None,
    ),
    "logarithmic reward, in years": Row(
        FishWar(), lambda n: line(0.05, 2, n), 241, [1.0], -14.998777, _catch, [0.46], 2
    ),
    "ruin": Row(Ruin(), lambda n: line(0, 2, n), 3601, [0.5], 1.259994, barrier, 1.14776, 1),
    "finite horizon": Row(
        Regulator(), lambda n: line(-0.5, 1.5, n), 1201, [1.0], -0.941096, _catch, [-0.9411], 1, 2.0
    ),
    "regimes": Row(
        Regimes(),
        lambda n: with_regimes(0.05, 2, n),
        3601,
        BOTH,
        [-35.6817, -33.4623],
        _catch,
        [0.55, 0.55],
        1,
    ),
    "crashes": Row(
        Crashes(), lambda n: line(0.005, 2, n), 3601, [1.0], -34.477275, _catch, [0.55], 1
    ),
    "Huggett": Row(
        Huggett(),
        lambda n: with_regimes(0, 50, n),
        3601,
        BOTH,
        [-28.087, -25.174],
        _catch,
        [0.768, 0.961],
        1,
    ),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, row in ROWS.items():
        solution = row.solved()
        pairs = (solution.value(row.x), row.value), (row.read(solution), row.policy)
        errors = [f"{np.max(abs(ours / np.array(right) - 1)):.4%}" for ours, right in pairs]
        order = "exact" if row.order is None else f"{row.measured_order(solution):.2f}"
        print("|", " | ".join([name, f"{row.nodes:,}", *errors, order]), "|", flush=True)
