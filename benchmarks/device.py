"""The accelerator that JAX finds, against the CPU beside it. This needs nothing but jaxfish."""

from functools import partial

import jax
import numpy as np

import jaxfish as jf
from benchmarks.measure import agreement, faster, in_seconds, row, timed_in_turns
from benchmarks.problems import cube
from jaxfish.core.settings import has_float64

ALLOWED = {"float64": 1e-5, "float32": 1e-2}  # between the two devices' answers


def _solve(nodes, order):
    scheme = jf.MarkovChain(order=order)
    return jf.solve(jf.models.CapelinCodHerring(), cube(nodes), scheme=scheme).value.values


def _a_tenth(stocks):
    return 0.1 * stocks


def _paths(replicates):
    model, key = jf.models.CapelinCod(noise=0.2), jax.random.key(0)
    options = {"years": 100, "replicates": replicates, "key": key, "keep_paths": False}
    return jf.simulate(model, _a_tenth, [9000.0, 2800.0], **options).state_mean


def _closed_loop(replicates):
    scenario, key = jf.management.barents_scenario(), jax.random.key(0)
    return jf.management.evaluate(scenario, replicates=replicates, key=key)["cod"].catch.mean()


CASES = {
    "three species, 61³ at second order": partial(_solve, 61, 2),
    "three species, 161³": partial(_solve, 161, 1),
    "100,000 paths of 100 years": partial(_paths, 100_000),
    "closed loop, 1,000 replicates of 100 years": partial(_closed_loop, 1000),
}


def _on(device, precision, work):
    with jax.default_device(device), jax.enable_x64(precision == "float64"):
        return np.asarray(work())


def timings(cases=CASES, device=None):
    """For each case and precision: its name, the `device`'s timing, and the CPU's.

    Without an accelerator the first is None, and only the first case is run, in float64.
    """
    cpu, device = jax.devices("cpu")[0], device or jax.devices()[0]
    if device == cpu:
        name, work = next(iter(cases.items()))
        yield name, "float64", None, *timed_in_turns(partial(_on, cpu, "float64", work), rounds=1)
        return
    for precision in ("float64", "float32") if has_float64() else ("float32",):
        for name, work in cases.items():
            both = (partial(_on, own, precision, work) for own in (device, cpu))
            yield name, precision, *timed_in_turns(*both, rounds=1)


def as_row(name, precision, ours, cpu):
    case = f"{name}, {precision}"
    if ours is None:
        notes = "on the CPU: JAX finds no accelerator"
        return row(case, in_seconds(cpu.seconds), notes=notes, first=cpu.first_seconds)
    check = agreement("answers", ours.result, cpu.result, ALLOWED[precision])
    return faster(case, ours, "the CPU", cpu, check)


def device():
    for timing in timings():
        yield as_row(*timing)


GROUPS = (device,)
