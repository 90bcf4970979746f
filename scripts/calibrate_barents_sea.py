"""Fit the simulator's unpublished parameters to three rows of Hagen et al. (1995).

    python scripts/calibrate_barents_sea.py

Solves a least-squares problem, with derivatives through the whole closed loop, and prints the
values for `FITTED` in jaxfish/ecosystem/barents/report.py and management/strategies.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from jaxfish.ecosystem import barents_sea
from jaxfish.management import SpawningTarget, barents_scenario, evaluate
from jaxfish.studies.hagen_scenarios import BASE, CALIBRATION, statistics

jax.config.update("jax_enable_x64", True)

# There are more parameters than targets, so each is held near its start by a log SD. The
# starts come from the life histories, and from rougher fits to the same three rows.
PRIOR_SD = {
    "cod.growth.rate": 0.5,
    "cod.growth.size_effect": 0.4,
    "cod.growth.weight_coefficient": 0.3,
    "cod.recruitment.length": 0.1,
    "cod.spawning.length": 0.15,
    "cod.diet.prey.cod.preference": 1.0,
    "cod.diet.prey.capelin.preference": 0.7,
    "capelin.recruitment.maximum": 0.7,
    "capelin.recruitment.extreme_maximum": 0.5,
    "capelin.recruitment.rival_effect": 0.7,
    "capelin.growth.rate": 0.3,
    "capelin.decide.predation": 1.0,
    "cod.diet.prey.herring.preference": 1.0,
    "herring.natural_mortality": 0.08,
    "herring.juvenile_mortality": 0.5,
    "herring.leaving_length": 0.15,
    "herring.growth.rate": 0.3,
    "herring.spawning.length": 0.1,
    "herring.fishery.min_length": 0.2,
}
PRIOR = np.array(list(PRIOR_SD.values()))
REPLICATES, EVALUATIONS = 64, 24
START = barents_scenario().replace(world=barents_sea(fitted=False))
START = START.changed(BASE | {"capelin.decide": SpawningTarget(predation=1e-5)})


def values(logs):
    return {path: START[path] * jnp.exp(log) for path, log in zip(PRIOR_SD, logs, strict=True)}


@jax.jit
def ratios(logs):
    outcome = evaluate(START.changed(values(logs)), replicates=REPLICATES, key=jax.random.key(1995))
    found = [
        statistics(outcome, row.species, smooth=True)[name] / published
        for row in CALIBRATION
        for name, published in row.published.items()
    ]
    # The capelin rule must also hit its own target, on average, in years with a catch.
    capelin = outcome["capelin"]
    is_open = jnp.tanh(capelin.catch / 200)
    found.append(jnp.sum(is_open * capelin.spawning_biomass) / is_open.sum() / 500)
    return jnp.array(found)


def residuals(logs):
    # Like the logarithm near 1, but finite if a fishery is closed throughout.
    gap = 2 - 4 / (1 + ratios(logs))
    # The aim is that no figure is far off, so a gap past 5% costs more than its square.
    return jnp.append(gap / 0.03 * jnp.sqrt(1 + (gap / 0.05) ** 2), logs / PRIOR)


def report(logs):
    print(f"Ours over published: {np.round(np.array(ratios(logs)), 2).tolist()}")
    print({path: float(f"{value:.4g}") for path, value in values(logs).items()}, flush=True)


if __name__ == "__main__":
    slope = jax.jit(jax.jacfwd(residuals))
    least_squares(residuals, 0 * PRIOR, slope, x_scale=PRIOR, max_nfev=EVALUATIONS, callback=report)
