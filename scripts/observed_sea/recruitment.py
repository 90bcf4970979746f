"""The recruitment curves and their noise, which a replay with given recruits cannot show."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from scripts.observed_sea.data import LAST_FITTED, YEARS

FIRST_SURVEY_YEAR = 1984  # of cod's weights and maturity
FIRST_HERRING_YEAR = 1988  # of spawning; the assessment starts then
# Of capelin: the start and the log SD of a prior, as in `fit.PRIOR_SD`.
CAPELIN = {
    "maximum": (3e5, 2.0),
    "half": (30.0, 1.5),
    "rival_effect": (3e-4, 1.5),
    "least_share": (0.05, 1.5),
}


def fit_recruitment(world, data, seen, latent):
    """The parameters by path, from recruits up to 2009. Cod and herring keep the report's half."""
    # Cod's early weights and maturity are not the simulator's, so all years get the replay's means.
    surveyed = slice(FIRST_SURVEY_YEAR - YEARS[0], LAST_FITTED + 1 - YEARS[0])
    each = np.mean((seen["cod weight"] * seen["cod maturity"])[surveyed], axis=0)
    numbers = data["cod numbers"].loc[:LAST_FITTED].to_numpy()
    spawners, recruits = (numbers @ each)[:-3], numbers[3:, 0]
    found = {"cod": _noise(recruits / world.species["cod"].recruitment.promise(spawners, 0, 0))}

    # The last recruits of herring are first seen in 2010.
    spawned = np.arange(FIRST_HERRING_YEAR, LAST_FITTED - 1) - YEARS[0]
    strength = world.species["herring"].recruitment.promise(seen["herring spawners"][spawned], 0, 0)
    found["herring"] = _noise(latent["herring.recruitment.given"][spawned + 1] / strength)

    found["capelin"] = _capelin(world.species["capelin"].recruitment, seen, latent)
    return {
        f"{name}.recruitment.{field}": float(value)
        for name, values in found.items()
        for field, value in values.items()
    }


def _capelin(recruitment, seen, latent):
    recruits = latent["capelin.recruitment.given"][1:]
    spawners, herring = (
        seen[name][: len(recruits)] for name in ("capelin spawners", "young herring")
    )
    start, prior_sd = np.transpose(list(CAPELIN.values()))

    def values(logs):
        return dict(zip(CAPELIN, start * jnp.exp(logs), strict=True))

    def strength(logs):
        return recruitment.replace(**values(logs)).promise(spawners, 0, herring)

    def residuals(logs):
        expected = values(logs)["maximum"] * strength(logs)
        return jnp.append(jnp.log(recruits / expected), logs / prior_sd)

    logs = least_squares(jax.jit(residuals), 0 * start, jax.jit(jax.jacfwd(residuals))).x
    maxima = recruits / strength(logs)
    # A few failures dominate their logarithms, and a lognormal would answer with huge year classes.
    return values(logs) | _noise(maxima) | {"sd": np.std(maxima, ddof=1)}


def _noise(maxima):
    """The mean of the maximum that each year's recruits imply, and noise like theirs in logs."""
    logs, maximum = np.log(maxima), np.mean(maxima)
    return {
        "maximum": maximum,
        "sd": maximum * np.sqrt(np.expm1(logs.var(ddof=1))),
        "autocorrelation": np.corrcoef(logs[:-1], logs[1:])[0, 1],
    }
