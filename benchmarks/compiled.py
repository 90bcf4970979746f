"""Compiled solves against the released commit's, in two processes that take turns."""

import contextlib
import statistics
import subprocess
import time

import numpy as np

from benchmarks.measure import Timing, agreement, faster, share_of_time
from benchmarks.problems import SAME_EQUATIONS
from benchmarks.processes import RELEASE, NewUser, current, released
from benchmarks.solver_process import cases

SECOND_SHAPE = "three species, 41³"  # the case before it is the same model on another grid
LEAST_ROUNDS, LEAST_SECONDS = 3, 1.0  # a short solve gets more rounds


class Solver:
    """Talks to a `solver_process`."""

    def __init__(self, copy, stack):
        self.user = stack.enter_context(NewUser(copy))
        started = self.user.start("-m", "benchmarks.solver_process", stdin=subprocess.PIPE)
        self.process = stack.enter_context(started)
        self.process.stdout.readline()

    def begin(self, case):
        print(case, file=self.process.stdin, flush=True)

    def seconds(self):
        if not (line := self.process.stdout.readline()):
            raise RuntimeError("A solver's process ended early. Its message is above.")
        return float(line)

    def solve(self, case):
        self.begin(case)
        return self.seconds()

    def value(self):
        return np.load(self.user.folder / "value.npy")


def _first_calls(solvers, case):
    """Both compile at once to save time, unless these times are to be compared."""
    if case == SECOND_SHAPE:
        return [solver.solve(case) for solver in solvers]
    for solver in solvers:
        solver.begin(case)
    return [solver.seconds() for solver in solvers]


def _medians(solvers, case):
    turns, start = [], time.perf_counter()
    while len(turns) < LEAST_ROUNDS or time.perf_counter() - start < LEAST_SECONDS:
        turns.append([solver.solve(case) for solver in solvers])
    return map(statistics.median, zip(*turns, strict=True))


def compiled_solves():
    with contextlib.ExitStack() as stack:
        solvers = [Solver(copy, stack) for copy in (current(), released())]
        for case in cases():
            first = _first_calls(solvers, case)
            values = [solver.value() for solver in solvers]
            new, old = map(Timing, _medians(solvers, case), first, values)
            check = agreement("values", *values, SAME_EQUATIONS)
            shared = "" if case == SECOND_SHAPE else "the first call shares the machine"
            yield faster(f"compiled: {case}", new, RELEASE, old, check, target=1, notes=shared)
            if case == SECOND_SHAPE:
                new, old = map(Timing, first, first, values)
                yield share_of_time("first solve on a second grid shape", new, RELEASE, old, check)


GROUPS = (compiled_solves,)
