"""What a solve asks of an accelerator, counted on a CPU that is given the accelerator's settings.

A turn of a loop whose end depends on the data makes a GPU wait for the host, and a kernel costs it
a launch. The kernels are those of XLA's CPU compiler, which fuses less than its GPU compiler does.
"""

import json
import sys
import tempfile
from pathlib import Path

import jax

import jaxfish as jf
from benchmarks.measure import row
from benchmarks.problems import cube
from benchmarks.processes import NewUser

NODES = 61
# XLA's CPU compiler would else make one kernel of a whole loop, which a GPU cannot.
_LOOPS_APART = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"


def _count_turns(turns):
    """Have each loop whose length is not known when it is compiled add its turns to a list."""
    while_loop, fori_loop = jax.lax.while_loop, jax.lax.fori_loop

    def counted(body):
        def with_count(*state):
            jax.debug.callback(lambda: turns.append(1))
            return body(*state)

        return with_count

    def counted_fori(first, stop, body, state):
        is_fixed = not isinstance(stop, jax.core.Tracer) or stop.to_concrete_value() is not None
        return fori_loop(first, stop, body if is_fixed else counted(body), state)

    jax.lax.while_loop = lambda test, body, state: while_loop(test, counted(body), state)
    jax.lax.fori_loop = counted_fori


def _kernels(work):
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(work())
        data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in data.planes for line in plane.lines for event in line.events)
    names = (event.name for event in events if "hlo_op" in dict(event.stats))
    return sum("fusion" in name or name.startswith("wrapped") for name in names)


def _counts():
    jax.config.update("jax_enable_x64", True)
    turns = []
    _count_turns(turns)

    def solve():
        return jf.solve(jf.models.CapelinCodHerring(), cube(NODES))

    solve()
    jax.effects_barrier()
    return len(turns), _kernels(solve)


def turns_and_kernels():
    with NewUser() as user:
        user.environment |= {"JAXFISH_SETTINGS": "accelerator", "XLA_FLAGS": _LOOPS_APART}
        turns, kernels = json.loads(user.run("-m", "benchmarks.accelerator"))
    case = f"three species, {NODES}³, with an accelerator's settings"
    yield row(case, f"{turns:,} turns of loops that depend on data; {kernels:,} kernels")


GROUPS = (turns_and_kernels,)

if __name__ == "__main__":
    json.dump(_counts(), sys.stdout)
