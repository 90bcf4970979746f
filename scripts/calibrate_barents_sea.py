"""Fit the simulator's unpublished parameters to three rows of Hagen et al. (1995).

    python scripts/calibrate_barents_sea.py

Takes Gauss-Newton steps, with derivatives through the whole closed loop, and prints the values
for `FITTED` in jaxfish/ecosystem/barents.py and jaxfish/management/strategies.py.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfish.ecosystem import barents_sea
from jaxfish.management import SpawningTarget, barents_scenario, evaluate
from jaxfish.studies.probing import BASE, CALIBRATION, statistics

jax.config.update("jax_enable_x64", True)

# There are as many parameters as targets, so each is held near its start by a log SD. The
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
    "herring.juvenile_mortality": 0.7,
    "herring.growth.rate": 0.3,
    "herring.spawning.length": 0.1,
    "herring.fishery.min_length": 0.2,
}
# The least and most catch are extremes of a single run, and count for little. Cod's stock is the
# hardest to reach.
SD = {"least catch": 0.15, "most catch": 0.15, "stock": 0.01}
TARGET_SD = np.array([SD.get(name, 0.02) for row in CALIBRATION for name in row.published] + [0.05])
REPLICATES, STEPS = 32, 10
START = barents_scenario().replace(world=barents_sea(fitted=False))
START = START.changed(BASE | {"capelin.decide": SpawningTarget()})


def values(logs):
    return {path: START[path] * jnp.exp(log) for path, log in zip(PRIOR_SD, logs, strict=True)}


def gaps(logs):
    outcome = evaluate(START.changed(values(logs)), replicates=REPLICATES, key=jax.random.key(1995))
    ratios = [
        statistics(outcome, row.species, smooth=True)[name] / published
        for row in CALIBRATION
        for name, published in row.published.items()
    ]
    # The capelin rule must also hit its own target, on average, in years with a catch.
    capelin = outcome["capelin"]
    is_open = jnp.tanh(capelin.catch / 200)
    ratios.append(jnp.sum(is_open * capelin.spawning_biomass) / is_open.sum() / 500)
    # Like the logarithm near 1, but finite if a fishery is closed throughout.
    return (2 - 4 / (1 + jnp.array(ratios)),) * 2


def main(logs):
    linearised = jax.jit(jax.jacfwd(gaps, has_aux=True))
    prior = np.array(list(PRIOR_SD.values()))
    for step in range(STEPS):
        slope, misses = linearised(logs)
        ratios = np.round(4 / (2 - np.array(misses)) - 1, 2).tolist()
        print(f"Step {step}, ours over published: {ratios}")
        print({path: float(f"{value:.4g}") for path, value in values(logs).items()}, flush=True)
        design = np.vstack([slope / TARGET_SD[:, None], np.diag(1 / prior)])
        change = np.linalg.lstsq(design, np.append(misses / TARGET_SD, logs / prior))[0]
        logs -= 0.8 * change / max(1, np.abs(change / prior).max())


if __name__ == "__main__":
    main(np.zeros(len(PRIOR_SD)))
