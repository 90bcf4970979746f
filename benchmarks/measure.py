"""Times and differences, and the rows of the table that report them."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

COLUMNS = "case", "jaxfish", "first call", "against", "ratio", "target", "met", "notes"
HEADER = f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|"


class Timing(NamedTuple):
    seconds: float
    first_seconds: float  # with whatever the group has not yet compiled
    result: Any


class Agreement(NamedTuple):
    """How far two answers differ, and how far they may."""

    what: str
    difference: float
    allowed: float

    @property
    def holds(self):
        return bool(self.difference <= self.allowed)

    def __str__(self):
        if self.holds:
            return f"{self.what} agree to {self.difference:.0e}"
        return f"**{self.what} differ by {self.difference:.1e}, over {self.allowed:.1e}**"


class Row(NamedTuple):
    cells: tuple[str, ...]
    agrees: bool = True

    def __str__(self):
        return f"| {' | '.join(self.cells)} |"


def once(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    seconds = time.perf_counter() - start
    return Timing(seconds, seconds, result)


def timed(function, repeats=2):
    return timed_in_turns(function, rounds=repeats)[0]


def timed_in_turns(*functions, rounds=3):
    """Each function's first time and later median. Taking turns shares out any slow spell."""
    first = [once(function) for function in functions]
    turns = [[once(function).seconds for function in functions] for _ in range(rounds)]
    medians = map(statistics.median, zip(*turns, strict=True))
    return [cold._replace(seconds=median) for cold, median in zip(first, medians, strict=True)]


def agreement(what, ours, theirs, allowed):
    """The largest difference between two pytrees, relative to each array's largest entry."""

    def difference(a, b):
        a, b = np.asarray(a), np.asarray(b)
        return abs(a - b).max() / (abs(b).max() or 1) if a.shape == b.shape else np.inf

    differences = jax.tree.leaves(jax.tree.map(difference, ours, theirs))
    return Agreement(what, np.max(differences), allowed)


def in_seconds(seconds):
    return "" if seconds is None else f"{seconds:.3g} s"


def row(case, ours, theirs="", ratio="", target="", met=None, notes="", first=None, check=None):
    verdict = "" if met is None else "yes" if met else "**no**"
    notes = "; ".join(str(note) for note in (check, notes) if note)
    cells = case, ours, in_seconds(first), theirs, ratio, target, verdict, notes
    return Row(cells, check is None or check.holds)


def faster(case, ours, baseline, theirs, check, target=None, notes=""):
    ratio = theirs.seconds / ours.seconds
    times = in_seconds(ours.seconds), f"{baseline}, {in_seconds(theirs.seconds)}"
    aim = ("", None) if target is None else (f"≥ {target}×", ratio >= target)
    return row(case, *times, f"{ratio:.3g}× as fast", *aim, notes, ours.first_seconds, check)


def against_numpy(case, ours, baseline, halves, agree):
    """`halves` do the baseline's work between them, and are also timed in a thread each."""

    def in_threads():
        with ThreadPoolExecutor(len(halves)) as pool:
            return list(pool.map(lambda half: half(), halves))

    ours, theirs, threaded = timed_in_turns(ours, baseline, in_threads)
    ratio = threaded.seconds / ours.seconds
    notes = f"in two threads NumPy takes {in_seconds(threaded.seconds)}, which makes {ratio:.3g}×"
    return faster(case, ours, "NumPy", theirs, agree(ours.result, theirs.result), 3, notes)


def share_of_time(case, ours, baseline, theirs, check, most):
    share = ours.seconds / theirs.seconds
    times = in_seconds(ours.seconds), f"{baseline}, {in_seconds(theirs.seconds)}"
    aim = f"≤ {most:.0%}", share <= most
    return row(case, *times, f"{share:.0%} of the time", *aim, check=check)


def at_most(case, value, limit, unit, notes="", first=None):
    aim = f"≤ {limit}{unit}", value <= limit
    return row(case, f"{value:.3g}{unit}", "", "", *aim, notes, first)
