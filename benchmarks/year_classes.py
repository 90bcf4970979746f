"""Assessments, the year-class simulator and the fleets."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxfish as jf
from benchmarks.baselines import link_tol, simulator, tuning
from benchmarks.inputs import NATURAL_MORTALITY, SURVEY_TIMING, simulator_draws, surveyed_stocks
from benchmarks.measure import agreement, faster, timed_in_turns

KEY, QUOTAS = jax.random.key(0), {"cod": 400.0, "capelin": 200.0, "herring": 200.0}


def assessments():
    def tune(catch, index):
        inputs = catch, NATURAL_MORTALITY, index, SURVEY_TIMING
        return jf.assessment.laurec_shepherd(*inputs, plus_group="separate").numbers

    _, catch, index = surveyed_stocks(1000, noise=0.3)
    ours, theirs = timed_in_turns(
        partial(jax.jit(jax.vmap(tune)), catch, index),
        partial(tuning.laurec_shepherd, catch, NATURAL_MORTALITY, index, SURVEY_TIMING),
    )
    check = agreement("numbers", ours.result, theirs.result, 1e-7)
    yield faster("1,000 tuned assessments", ours, "NumPy", theirs, check)


def history(key):
    """Each species' yearly landings, and its numbers at age on 1 January."""
    months = jf.ecosystem.project(jf.ecosystem.barents_sea(), QUOTAS, years=100, key=key)
    return {name: (own.landings.sum(1), own.numbers[:, 0]) for name, own in months.items()}


def landings(key):
    return history(key)["cod"][0]


def dynamics():
    world, keys = jax.tree.map(np.asarray, jf.ecosystem.barents_sea()), jax.random.split(KEY, 100)
    ours, theirs = timed_in_turns(
        partial(jf.sweep, history, keys, batch_size=25),
        partial(simulator.project, world, QUOTAS, *simulator_draws(world.species, keys, 100)),
    )
    check = agreement("landings and numbers", ours.result, theirs.result, 1e-8)
    yield faster("simulator, 100 replicates of 100 years", ours, "NumPy", theirs, check)


def mean_catches(model, case):
    """Each fleet's mean catch in years 70-84, given a factor on productivity and its year."""
    change = jf.ecosystem.step_change(*case, years=84)
    catch = jf.ecosystem.run_fleets(model, years=84, productivity=change).mean_catch(70)
    return jnp.stack([catch[name] for name in model.fleets])


def fleets():
    model, factors = jf.ecosystem.link_tol(), np.random.default_rng(0).uniform(0.5, 1, 10_000)
    scenario = partial(mean_catches, model)
    for after, when in ((0, "from the start"), (50, "after year 50")):
        ours, theirs = timed_in_turns(
            partial(jf.sweep, scenario, (factors, np.full(len(factors), after))),
            partial(link_tol.mean_catches, model, factors, after, first_year=70),
        )
        check = agreement("catches", ours.result, theirs.result, 1e-8)
        yield faster(f"10,000 fleet scenarios that differ {when}", ours, "NumPy", theirs, check)


GROUPS = assessments, dynamics, fleets
