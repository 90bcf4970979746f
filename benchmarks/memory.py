"""The peak memory of large jobs, each in a process of its own."""

import json
from concurrent.futures import ThreadPoolExecutor

from benchmarks.measure import at_most
from benchmarks.processes import NewUser

# The peak is the kernel's own figure, since ru_maxrss starts from the parent's.
_SCRIPT = """
import json, jax
jax.config.update("jax_enable_x64", True)
import jaxfish as jf
from benchmarks.measure import timed
from benchmarks.problems import STEADY_STATE, cube
seconds = None
{job}
peak = next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line)
print(json.dumps([int(peak) * 1024 / 1e9, seconds]))
"""
_SOLVE = "jax.block_until_ready(jf.solve(jf.models.CapelinCodHerring(), cube({})))"
_GRADIENT = """
slope = jax.grad(lambda model: jf.solve(model, cube(61)).value(STEADY_STATE))
jax.block_until_ready(slope(jf.models.CapelinCodHerring()))
"""
_PATHS = """
from benchmarks.sampling import MODEL, run
jax.block_until_ready(run(jf.solve(MODEL), replicates=10**6, years=20, keep_paths=False))
"""
_CLOSED_LOOP = """
scenario, key = jf.management.barents_scenario(sea="{}"), jax.random.key(0)
seconds = timed(lambda: jf.management.evaluate(scenario, replicates=1000, key=key), 1)[:2]
"""


def _gigabytes_and_seconds(job):
    with NewUser() as user:
        return json.loads(user.run("-c", _SCRIPT.format(job=job)))


def memory():
    jobs = _PATHS, _GRADIENT, *map(_SOLVE.format, (161, 101, 61))
    with ThreadPoolExecutor(2) as pool:  # nothing is timed here
        paths, gradient, large, medium, small = (
            peak for peak, _ in pool.map(_gigabytes_and_seconds, jobs)
        )
    yield at_most("peak memory of the process, 101³", medium, 1.5, " GB")
    each = 1e9 * (large - medium) / (161**3 - 101**3)
    yield at_most("memory for each node more, 101³ to 161³", each, 250, " bytes")
    yield at_most("peak memory of the gradient over a solve's, 61³", gradient / small, 2.5, "×")
    yield at_most("peak memory, a million paths of 20 years", paths, 2, " GB")


def closed_loop():
    peak, (seconds, first) = _gigabytes_and_seconds(_CLOSED_LOOP.format("1995"))
    yield at_most("closed loop, 1,000 replicates of 100 years", seconds, 60, " s", first=first)
    yield at_most("peak memory, that closed loop", peak, 2, " GB")
    peak, (observed, first) = _gigabytes_and_seconds(_CLOSED_LOOP.format("observed"))
    case, notes = "the same in the observed sea, over that time", f"{observed:.3g} s"
    yield at_most(case, observed / seconds, 1.5, "×", notes, first)
    yield at_most("peak memory, in the observed sea", peak, 2, " GB")


GROUPS = memory, closed_loop
