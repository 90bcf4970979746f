"""Assessments, the year-class simulator, the closed loop and the fleets."""

from functools import partial

import jax
import numpy as np

import jaxfish as jf
from benchmarks import plain_year_classes
from benchmarks.measure import at_most, faster, peak_gigabytes, timed
from tests.assessment.truth import TIMING, simulated
from tests.ecosystem import plain

KEY, QUOTAS = jax.random.key(0), {"cod": 400.0, "capelin": 200.0, "herring": 200.0}


def looped(function, cases, share):
    """The time of a loop over all the cases, from the first 1 / `share` of them."""
    part = timed(
        lambda: [function(case) for case in cases[: len(cases) // share]], 1, warm_up=False
    )
    return part._replace(seconds=part.seconds * share)


def agreement(ours, theirs, share):
    error = np.max(abs(np.asarray(ours)[: len(theirs)] / np.array(theirs) - 1))
    return f"agrees to {error:.0e}; loop timed on 1/{share}"


def assessments():
    stocks = [simulated(seed, 0.3) for seed in range(1000)]
    tune = jax.jit(jax.vmap(lambda c, i: jf.assessment.laurec_shepherd(c, 0.2, i, TIMING).numbers))
    ours = timed(partial(tune, *(np.stack([stock[k] for stock in stocks]) for k in (2, 3))))
    theirs = looped(
        lambda s: plain_year_classes.laurec_shepherd(s.catch, 0.2, s.index, TIMING), stocks, 5
    )
    yield faster(
        "1,000 tuned assessments",
        ours,
        "NumPy loop",
        theirs,
        20,
        agreement(ours.result, theirs.result, 5),
    )


def landings(key):
    return jf.ecosystem.project(jf.ecosystem.barents_sea(), QUOTAS, years=100, key=key)[
        "cod"
    ].landings.sum(1)


def dynamics():
    world, keys = jf.ecosystem.barents_sea(), jax.random.split(KEY, 100)
    ours = timed(partial(jf.sweep, landings, keys, batch_size=25))
    starts = [plain.same_start(world, key, 100) for key in keys[:5]] * 20
    theirs = looped(lambda start: plain.run(world, quotas=QUOTAS, **start)[0]["cod"], starts, 20)
    notes = agreement(ours.result, theirs.result, 20)
    yield faster("simulator, 100 replicates of 100 years", ours, "NumPy loop", theirs, 10, notes)


def closed_loop():
    run = partial(jf.management.evaluate, jf.management.barents_scenario(), replicates=50, key=KEY)
    one, short = timed(run, 1), timed(partial(run, years=25), 1)
    full = timed(lambda: [run(first_replicate=50 * i) for i in range(20)], 1, warm_up=False)
    notes = (
        f"compile {one.compile_seconds:.0f} s; 20× the replicates take "
        f"{full.seconds / one.seconds:.0f}× the time, and 4× the years "
        f"{one.seconds / short.seconds:.1f}×"
    )
    yield at_most("closed loop, 1,000 replicates of 100 years", full.seconds, 60, " s", notes)


def closed_loop_memory():
    code = (
        "m = jf.management\nm.evaluate(m.barents_scenario(), replicates=1000, "
        "key=jax.random.key(0))"
    )
    yield at_most("peak memory, that closed loop", peak_gigabytes(code), 2, " GB")


def fleets():
    model, factors = jf.ecosystem.link_tol(), np.random.default_rng(0).uniform(0.5, 1, 10_000)

    def scenario(factor):
        catch = jf.ecosystem.run_fleets(
            model, productivity=jf.ecosystem.step_change(factor)
        ).mean_catch(70)
        return jax.numpy.stack([catch[name] for name in model.fleets])

    ours = timed(partial(jf.sweep, scenario, factors))
    theirs = looped(partial(plain_year_classes.fleet_scenario, model), factors, 20)
    yield faster(
        "10,000 fleet scenarios",
        ours,
        "NumPy loop",
        theirs,
        50,
        agreement(ours.result, theirs.result, 20),
    )


GROUPS = assessments, dynamics, closed_loop, closed_loop_memory, fleets
