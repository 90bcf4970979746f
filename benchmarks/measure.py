"""Timing, memory and the rows of the table."""

import statistics
import subprocess
import sys
import time
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    result: Any


def timed(function, repeats=2, warm_up=True):
    """The best of `repeats` runs, after a first one whose extra time is put down to compiling."""
    times = []
    for _ in range(repeats + warm_up):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    best = min(times[warm_up:])
    return Timing(best, max(times[0] - best, 0), result)


def timed_in_turns(*functions, rounds=5):
    """Each function's median time, taking turns so that a slow spell of the machine hits all."""
    first = [timed(function, 1, warm_up=False) for function in functions]
    turns = [[timed(f, 1, warm_up=False).seconds for f in functions] for _ in range(rounds)]
    medians = map(statistics.median, zip(*turns, strict=True))
    return [
        Timing(median, max(cold.seconds - median, 0), cold.result)
        for median, cold in zip(medians, first, strict=True)
    ]


def peak_gigabytes(code):
    """The peak resident memory of a new process that runs `code`."""
    program = (
        "import jax; jax.config.update('jax_enable_x64', True)\n"
        f"import jaxfish as jf\n{code}\n"
        # The kernel's own figure, since ru_maxrss starts from the parent's.
        "print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    return int(done.stdout.split()[-1]) * 1024 / 1e9


def row(case, ours, theirs="", ratio="", target="", met=None, notes=""):
    verdict = {True: "yes", False: "**no**", None: ""}[met if met is None else bool(met)]
    return "| " + " | ".join([case, ours, theirs, ratio, target, verdict, notes]) + " |"


def faster(case, ours, baseline, theirs, target, notes=""):
    ratio = theirs.seconds / ours.seconds
    notes = "; ".join(filter(None, [f"compile {ours.compile_seconds:.0f} s", notes]))
    times = f"{ours.seconds:.3g} s", f"{baseline}, {theirs.seconds:.3g} s"
    return row(case, *times, f"{ratio:.3g}× as fast", f"≥ {target}×", ratio >= target, notes)


def at_most(case, value, limit, unit, notes=""):
    return row(
        case, f"{value:.3g}{unit}", target=f"≤ {limit}{unit}", met=value <= limit, notes=notes
    )
