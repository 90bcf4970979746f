"""The solves and closed loops behind the tables: their size, and their progress."""

import contextlib
import warnings
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import numpy as np

from jaxfish import ControlProblem, Solution, solve
from jaxfish.assessment import AssessmentWarning
from jaxfish.control.grids.grid import resized
from jaxfish.control.hjb.solve import grid_for
from jaxfish.core import progress
from jaxfish.management import Outcome, Scenario, evaluate

Item = TypeVar("Item")

SEED = 0
QUICK_REPLICATES = 4
# By the number of states. Models whose grids have one shape share the compiled linear solver.
_QUICK_SHAPES = {2: (101, 101), 3: (41, 41, 41)}


def quick_grid(states: int) -> str:
    return " × ".join(map(str, _QUICK_SHAPES[states])) + " nodes"


@dataclass
class Runs:
    """What the papers of one command share.

    Attributes:
        replicates: of each closed loop.
        quick: whether grids are coarse, replicates few, and the longest tables left out.
        devices: those that share the replicates.
        announce: is given the name of each step as it begins.
    """

    replicates: int
    quick: bool = False
    devices: Sequence[jax.Device] | None = None
    announce: Callable[[str], None] = lambda step: None
    _solutions: dict[Hashable, Solution] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.quick:
            self.replicates = min(self.replicates, QUICK_REPLICATES)

    def solution(self, model: ControlProblem) -> Solution:
        """Solved only once, though several tables and papers use it."""
        leaves, structure = jax.tree.flatten(model)
        key = structure, tuple(np.asarray(leaf).tobytes() for leaf in leaves)
        if key not in self._solutions:
            grid = grid_for(model, None)
            if self.quick:
                grid = resized(grid, _QUICK_SHAPES[grid.ndim])
            self._solutions[key] = solve(model, grid)
        return self._solutions[key]

    def closed_loop(
        self, scenario: Scenario, years: int = 100, replicates: int | None = None
    ) -> Outcome:
        """An outcome on the random numbers that all studies share, in NumPy for their tables."""
        with warnings.catch_warnings():
            # Some of the papers' scenarios mislead the assessment on purpose.
            warnings.simplefilter("ignore", AssessmentWarning)
            outcome = evaluate(
                scenario,
                years=years,
                replicates=replicates or self.replicates,
                key=jax.random.key(SEED),
                devices=self.devices,
            )
        return jax.device_get(outcome)

    @contextlib.contextmanager
    def step(self, name: str) -> Iterator[progress.Advance]:
        self.announce(name)
        with progress.task(name) as advance:
            yield advance

    def in_turn(self, name: str, items: Collection[Item]) -> Iterator[Item]:
        """The items, as a step that reports which of them is in hand."""
        with self.step(name) as advance:
            for done, item in enumerate(items):
                advance(done / len(items), f"{done + 1} of {len(items)}")
                yield item
