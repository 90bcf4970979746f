"""How long a user waits: whole processes, against the released commit and the yardstick."""

import json
import re
import statistics
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.measure import agreement, once, row, share_of_time, timed_in_turns
from benchmarks.problems import SAME_EQUATIONS
from benchmarks.processes import RELEASE, ROOT, NewUser, current, git, released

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


def _as_new_user(copy, *arguments):
    with NewUser(copy) as user:
        return once(partial(user.run, *arguments))


def _printed_numbers_agree(ours, theirs, allowed):
    numbers = [
        [float(number) for number in re.findall(r"-?\d+\.\d*(?:e[-+]\d+)?", timing.result)]
        for timing in (ours, theirs)
    ]
    return agreement("printed numbers", *numbers, allowed)


def _medians(*runs):
    """The median timing of each of `runs`, which take turns."""
    turns = [[run() for run in runs] for _ in range(TURNS)]
    return [
        timings[0]._replace(seconds=statistics.median(timing.seconds for timing in timings))
        for timings in zip(*turns, strict=True)
    ]


def first_solve():
    ours, numba = _medians(
        partial(_as_new_user, current(), "-c", FIRST_SOLVE),
        partial(_as_new_user, current(), YARDSTICK, 101),
    )
    case, check = (
        "process: three species, 101³",
        _printed_numbers_agree(ours, numba, SAME_EQUATIONS),
    )
    yield share_of_time(case, ours, "Numba yardstick", numba, check, 1)
    old = _as_new_user(released(), "-c", FIRST_SOLVE)
    yield share_of_time(case, ours, RELEASE, old, _printed_numbers_agree(ours, old, SAME_EQUATIONS))


def readme():
    page = git("show", f"{RELEASE}:README.md").decode()
    example = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    new, old = _medians(
        *(partial(_as_new_user, copy, "-c", example) for copy in (current(), released()))
    )
    check = _printed_numbers_agree(new, old, 2e-3)  # the example runs in float32
    yield share_of_time("process: the released README's example", new, RELEASE, old, check, 0.4)


def _first_and_second_runs(arguments, answer):
    """This copy's timing and the release's, cold and warm. Results are `answer(user, printed)`."""

    def run(user):
        timing = once(partial(user.run, "-m", "jaxfish", *arguments))
        return timing._replace(result=answer(user, timing.result))

    with NewUser(current()) as new, NewUser(released()) as old:
        return (run(new), run(old)), _medians(partial(run, new), partial(run, old))


def solve_command():
    def answer(user, _):
        # The release is first order, and only its steady states are free of the grid's error.
        table = pd.read_csv(user.folder / "results" / "steady_states.csv").query("stable")
        return table.drop(columns="value").select_dtypes("float").to_numpy()[0]

    runs = _first_and_second_runs(["solve", "capelin-cod-herring", "--out", "results"], answer)
    for which, most, (new, old) in zip(("first", "second"), (None, 1 / 2), runs, strict=True):
        case = f"process: `solve capelin-cod-herring --out`, {which} run"
        check = agreement("steady states", new.result, old.result, 1e-4)
        yield share_of_time(case, new, RELEASE, old, check, most)


def assess_command():
    if not NEA_COD.is_dir():
        yield row("process: `assess nea_cod`", "", notes="skipped: no ../shared/data/nea_cod")
        return

    def converged_biomass(_, printed):
        # The release's plus group and last years have since been corrected.
        return np.mean([own["spawning_biomass"] for own in json.loads(printed)["summary"][:-12]])

    runs = _first_and_second_runs(["assess", NEA_COD, "--json"], converged_biomass)
    for which, most, (new, old) in zip(("first", "second"), (1 / 3, 1 / 4), runs, strict=True):
        check = agreement("mean SSB to 2005", new.result, old.result, 2e-2)
        yield share_of_time(
            f"process: `assess nea_cod`, {which} run", new, RELEASE, old, check, most
        )


def help_command():
    with NewUser(current()) as new_user, NewUser(released()) as old_user:
        new, old = timed_in_turns(
            *(partial(user.run, "-m", "jaxfish", "--help") for user in (new_user, old_user))
        )
    yield share_of_time("process: `--help`", new, RELEASE, old, None, 1 / 5)


GROUPS = first_solve, readme, solve_command, assess_command, help_command
