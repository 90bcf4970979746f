"""Assessments, the year-class simulator and the fleets."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxfish as jf
from benchmarks.baselines import link_tol, simulator, tuning
from benchmarks.inputs import NATURAL_MORTALITY, SURVEY_TIMING, simulator_draws, surveyed_stocks
from benchmarks.measure import against_numpy, agreement

KEY, QUOTAS = jax.random.key(0), {"cod": 400.0, "capelin": 200.0, "herring": 200.0}
WHOLE, HALVES = slice(None), (slice(0, None, 2), slice(1, None, 2))


def _tuned(stock):
    inputs = stock[0], NATURAL_MORTALITY, stock[1], SURVEY_TIMING
    return jf.assessment.laurec_shepherd(*inputs, plus_group="separate").numbers


def assessments():
    _, catch, index = surveyed_stocks(1000, noise=0.3)

    def in_numpy(part):
        return tuning.laurec_shepherd(catch[part], NATURAL_MORTALITY, index[part], SURVEY_TIMING)

    yield against_numpy(
        "1,000 tuned assessments",
        partial(jf.sweep, _tuned, (catch, index), batch_size=25),
        partial(in_numpy, WHOLE),
        [partial(in_numpy, half) for half in HALVES],
        partial(agreement, "numbers", allowed=1e-7),
    )


def history(key):
    """Each species' yearly landings, and its numbers at age on 1 January."""
    months = jf.ecosystem.project(jf.ecosystem.barents_sea(), QUOTAS, years=100, key=key)
    return {name: (own.landings.sum(1), own.numbers[:, 0]) for name, own in months.items()}


def landings(key):
    return history(key)["cod"][0]


def dynamics():
    world, keys = jax.tree.map(np.asarray, jf.ecosystem.barents_sea()), jax.random.split(KEY, 100)

    def in_numpy(part):
        draws = simulator_draws(world.species, keys[part], 100)
        return partial(simulator.project, world, QUOTAS, *draws)

    yield against_numpy(
        "simulator, 100 replicates of 100 years",
        partial(jf.sweep, history, keys, batch_size=25),
        in_numpy(WHOLE),
        list(map(in_numpy, HALVES)),
        partial(agreement, "landings and numbers", allowed=1e-8),
    )


def mean_catches(model, case):
    """Each fleet's mean catch in years 70-84, given a factor on productivity and its year."""
    change = jf.ecosystem.step_change(*case, years=84)
    catch = jf.ecosystem.run_fleets(model, years=84, productivity=change).mean_catch(70)
    return jnp.stack([catch[name] for name in model.fleets])


def fleets():
    model, factors = jf.ecosystem.link_tol(), np.random.default_rng(0).uniform(0.5, 1, 10_000)
    scenario = partial(mean_catches, model)
    for after, when in ((0, "from the start"), (50, "after year 50")):
        in_numpy = partial(link_tol.mean_catches, model, after=after, first_year=70)
        yield against_numpy(
            f"10,000 fleet scenarios that differ {when}",
            partial(jf.sweep, scenario, (factors, np.full(len(factors), after)), batch_size=500),
            partial(in_numpy, factors),
            [partial(in_numpy, factors[half]) for half in HALVES],
            partial(agreement, "catches", allowed=1e-8),
        )


GROUPS = assessments, dynamics, fleets
