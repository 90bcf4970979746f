"""The main jobs of jaxfish, at sizes that let `device.py` time them all within its limit.

They read only what a bare clone holds, and import nothing that is only for benchmarks.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxfish as jf
from benchmarks.inputs import NATURAL_MORTALITY, SURVEY_TIMING, surveyed_stocks
from benchmarks.problems import STEADY_STATE, cube

EXAMPLES = Path(__file__).parents[1] / "examples"


class Job(NamedTuple):
    """Work that returns arrays, and how far two devices' arrays may differ in each precision."""

    title: str
    work: Callable
    float64: float = 1e-5  # A solve stops within 1e-6 of its solution, on either side of it.
    float32: float = 1e-3
    seconds: float = 120  # A call that takes longer is taken to hang.


def _solve(nodes, order):
    scheme = jf.MarkovChain(order=order)
    return jf.solve(jf.models.CapelinCodHerring(), cube(nodes), scheme=scheme).value.values


def _value(model):
    return jf.solve(model, cube(41), scheme=jf.MarkovChain(order=1)).value(STEADY_STATE)


def _gradient():
    """Each slope is multiplied by its parameter, so that they all have the unit of the value."""
    model = jf.models.CapelinCodHerring()
    changes = jax.tree.map(np.multiply, model, jax.grad(_value)(model))
    return np.hstack([np.ravel(change) for change in jax.tree.leaves(changes)])


def _in_years():
    return jf.solve(jf.models.ThreeSpecies(), horizon=5).value.values


def _a_tenth(stocks):
    return 0.1 * stocks


def _paths():
    model, key = jf.models.CapelinCod(noise=0.2), jax.random.key(0)
    options = {"years": 20, "replicates": 100_000, "key": key, "keep_paths": False}
    return jf.simulate(model, _a_tenth, [9000.0, 2800.0], **options).state_mean


def _closed_loop():
    scenario, key = jf.management.barents_scenario(), jax.random.key(0)
    outcome = jf.management.evaluate(scenario, years=20, replicates=1000, key=key)
    return [np.mean(outcome[name].catch, dtype=float) for name in ("cod", "capelin", "herring")]


def _tuned(stock):
    catch, index = stock
    return jf.assessment.laurec_shepherd(catch, NATURAL_MORTALITY, index, SURVEY_TIMING).numbers


@cache
def _stocks():
    """These are drawn once, since NumPy's time would hide an accelerator's."""
    return surveyed_stocks(1000, noise=0.3)


def _assessments():
    return jf.sweep(_tuned, _stocks()[1:])


def _production_fit():
    data = jf.io.read_table(EXAMPLES / "simulated_catches.csv", ["catch", "index", "index_2"])
    indices = data[["index", "index_2"]]
    fit = jf.calibration.fit_state_space(jf.models.Schaefer(), data["catch"], indices)
    return fit.log_likelihood, fit.interval("biomass")


def _catch_at_age_fit():
    found = jf.assessment.assess_state_space(jf.io.read_lowestoft(EXAMPLES / "simulated_cod"))
    return found.log_likelihood, found.interval("spawning_biomass")


@cache
def _operating_model():
    import xarray  # The other jobs' processes need not wait for it.

    numbers, ages = surveyed_stocks(1, noise=0.3)[0][0], np.arange(1, 14)
    history = xarray.DataArray(1000 * numbers, {"year": np.arange(1990, 2020), "age": ages})
    by_age = {
        "fishing_mortality": 0.45 * np.minimum(ages / 4, 1),
        "natural_mortality": NATURAL_MORTALITY,
        "stock_weight": 0.5 * ages,
        "maturity": np.minimum(ages / 6, 1),
    }
    tables = xarray.Dataset({name: 0 * history + row for name, row in by_age.items()})
    return jf.ecosystem.operating_model(
        tables.assign(numbers=history), mean_f_ages=(4, 8), resamples=0
    )


def _stochastic_points():
    found = jf.ecosystem.stochastic_points(_operating_model(), blim=1000, key=jax.random.key(0))
    return found.catch, found.spawning_biomass


def _fleet_catches(factor):
    change = jf.ecosystem.step_change(factor, after=50, years=84)
    run = jf.ecosystem.run_fleets(jf.ecosystem.link_tol(), years=84, productivity=change)
    return run.mean_catch(70)


def _fleets():
    return jf.sweep(_fleet_catches, np.linspace(0.5, 1, 10_000))


JOBS = {
    "solve": Job("three species, 61³ at second order", partial(_solve, 61, 2)),
    "large_solve": Job("three species, 121³ at first order", partial(_solve, 121, 1)),
    "paths": Job("100,000 paths of 20 years", _paths),
    "assessments": Job("1,000 tuned assessments", _assessments),
    "points": Job("stochastic Fmsy, 1,000 replicates", _stochastic_points),
    "fleets": Job("10,000 fleet scenarios", _fleets),
    # In float32 even two runs on one CPU, with each device's settings, differ by 8e-5 here.
    "gradient": Job("a gradient through a solve, 41³", _gradient, float32=1e-2),
    "years": Job("three species, 5 yearly decisions", _in_years),
    "closed_loop": Job("closed loop, 1,000 × 20 years", _closed_loop),
    "catch_at_age": Job("a state-space assessment by age", _catch_at_age_fit),
    "fit": Job("a state-space fit to two indices", _production_fit),
}
