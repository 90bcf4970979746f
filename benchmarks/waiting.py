"""How long a user waits: whole processes, imports and compiling included."""

import re
import statistics
from functools import partial

from benchmarks.measure import agreement, in_seconds, once, row, share_of_time, timed
from benchmarks.problems import SAME_EQUATIONS
from benchmarks.processes import ROOT, NewUser

YARDSTICK = ROOT / "benchmarks" / "baselines" / "numba_howard.py"
NEA_COD = ROOT.parent / "shared" / "data" / "nea_cod"
TURNS = 3  # one process can take a third longer than the next, so each side gives its median
FIRST_SOLVE = """
import jax
jax.config.update("jax_enable_x64", True)
import jaxfish as jf
from benchmarks.problems import STEADY_STATE, cube
print(jf.solve(jf.models.CapelinCodHerring(), cube(101)).value(STEADY_STATE))
"""


def _as_new_user(*arguments):
    """The time of a process with an empty cache, and the numbers that it prints."""
    with NewUser() as user:
        timing = once(partial(user.run, *arguments))
    numbers = re.findall(r"-?\d+\.\d*(?:e[-+]\d+)?", timing.result)
    return timing._replace(result=list(map(float, numbers)))


def first_solve():
    turns = [(_as_new_user("-c", FIRST_SOLVE), _as_new_user(YARDSTICK, 101)) for _ in range(TURNS)]
    ours, numba = (
        timings[0]._replace(seconds=statistics.median(timing.seconds for timing in timings))
        for timings in zip(*turns, strict=True)
    )
    check = agreement("printed numbers", ours.result, numba.result, SAME_EQUATIONS)
    yield share_of_time("process: three species, 101³", ours, "Numba yardstick", numba, check, 1)


def commands():
    """A command's first run starts from an empty cache, and the later ones from what it kept."""
    lines = {
        "solve capelin-cod-herring --out": ["solve", "capelin-cod-herring", "--out", "results"],
        "assess nea_cod": ["assess", NEA_COD, "--json"],
        "--help": ["--help"],
    }
    for name, arguments in lines.items():
        case = f"process: `{name}`"
        if NEA_COD in arguments and not NEA_COD.is_dir():
            yield row(case, "", notes="skipped: no ../shared/data/nea_cod")
            continue
        with NewUser() as user:
            timing = timed(partial(user.run, "-m", "jaxfish", *arguments), TURNS)
        yield row(case, in_seconds(timing.seconds), first=timing.first_seconds)


GROUPS = first_solve, commands
