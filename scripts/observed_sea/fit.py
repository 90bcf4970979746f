"""Least squares through the replay, with its exact Jacobian, on the years up to 2009."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import least_squares

from jaxfish.ecosystem import ByYear, barents_sea
from jaxfish.management import barents_scenario
from scripts.observed_sea.data import LAST_FITTED, YEARS
from scripts.observed_sea.replay import drivers, replay

# Each fitted parameter, and the log SD of a prior about its value in `observed.py`.
PRIOR_SD = {
    "cod.growth.rate": 1.0,
    "cod.growth.size_effect": 1.0,
    "cod.growth.density_effect": 1.0,
    "cod.growth.food_effect": 1.0,  # of its odds, since it is a share
    "cod.recruitment.length": 0.3,
    "cod.spawning.length": 0.3,
    "cod.spawning.slope": 0.5,
    "cod.fishery.min_length": 0.3,
    "cod.fishery.selection_range": 0.5,
    "cod.diet.prey.capelin.preference": 1.5,
    "cod.diet.prey.cod.preference": 1.5,
    "cod.diet.stomach.half": 1.0,
    "cod.diet.stomach.max_fill": 0.5,
    "cod.diet.stomach.length_ratio": 0.3,
    "cod.diet.stomach.length_spread": 0.3,
    "capelin.growth.rate": 0.5,
    "capelin.growth.max_length": 0.2,
    "capelin.growth.density_effect": 1.0,
    "capelin.growth.density_scale": 0.7,
    "capelin.growth.weight_coefficient": 0.3,
    "capelin.recruitment.length": 0.2,
    "capelin.spawning.length": 0.1,
    "capelin.spawning.slope": 0.5,
    "capelin.natural_mortality": 0.7,
    "herring.growth.rate": 0.5,
    "herring.growth.max_length": 0.1,
    "herring.growth.density_effect": 1.0,
    "herring.spawning.length": 0.2,
    "herring.spawning.slope": 0.5,
    "herring.fishery.min_length": 0.2,
    "herring.fishery.selection_range": 0.5,
}
HERRING_OVER_CAPELIN = 0.2  # cod's preference, assumed: no data here show herring in stomachs
HERRING_SURVIVAL = np.exp(-0.9)  # from age 1 to 2, as ICES assumes
EARLY_HERRING = 3000.0  # million of age 1; the prior's median for a year before the assessment
LAST_EARLY_YEAR = 1982  # until then trawls had smaller meshes, so cod's selection is fitted apart
SELECTION = "cod.fishery.min_length", "cod.fishery.selection_range"
LATENT_SD = 1.5  # of that prior, and of those on the other recruits and on the early selection
FITTED_YEARS = LAST_FITTED + 1 - YEARS[0]
START = barents_scenario(sea="observed").replace(world=barents_sea(fitted=False, sea="observed"))


class Term(NamedTuple):
    """A comparison, of logarithms after `offset` is added, or of plain numbers if that is None.

    `first_column` is the label of the replay's first, and `columns` are those that are compared.
    """

    name: str
    sd: float
    first_year: int
    columns: range | None = None
    first_column: int = 0
    offset: float | None = 0.0


# Cod's weights, maturity and stomachs have been surveyed since 1984. Before that, capelin were
# fished all year and their youngest were missed, so only their biomass is used.
TERMS = (
    Term("cod numbers", 0.25, 1973, range(4, 12), 3),
    Term("cod F at age", 0.3, 1972, range(3, 11), 3, 0.02),
    Term("cod weight", 0.12, 1984, range(3, 12), 3),
    Term("cod maturity", 0.08, 1984, range(4, 11), 3, None),
    Term("cod spawners", 0.1, 1984),
    Term("cod catch", 0.1, 1984),
    Term("cannibalism", 0.06, 1984, range(3, 6), 3, None),
    Term("capelin in winter diet", 0.7, 1984, range(3, 8), 3, 0.05),
    Term("capelin numbers", 0.35, 1984, range(1, 5), 1, 2000.0),
    Term("capelin length", 0.7, 1984, range(1, 5), 1, None),
    Term("capelin by length", 0.5, 1984, range(1, 5), 0, 2000.0),
    Term("capelin maturing", 0.25, 1984),
    Term("capelin biomass", 0.2, 1972),
    Term("herring of age 2", 0.2, 1988),
    Term("herring spawners", 0.1, 1988),
    Term("herring catch", 0.15, 1988),
    Term("herring catch numbers", 0.6, 1988, range(3, 13), 1, 20.0),
    Term("herring weight", 0.12, 1988, range(3, 13), 1),
    Term("herring weight", 0.4, 1988, range(2, 3), 1),
    Term("herring maturity", 0.15, 1988, range(3, 7), 1, None),
)


def misses(term, data, seen, first_year, last_year):
    """Ours less the observed, in the cells of these years that hold an observation."""
    observed, ours = data[term.name].reindex(YEARS), seen[term.name]
    if term.columns is not None:
        observed, ours = (
            observed[list(term.columns)],
            ours[:, np.array(term.columns) - term.first_column],
        )
    observed = np.array(observed, float)
    observed[(max(first_year, term.first_year) > YEARS) | (last_year < YEARS)] = np.nan
    used = np.nonzero(np.isfinite(observed))
    if term.offset is None:
        return ours[used] - observed[used]
    return jnp.log((ours[used] + term.offset) / (observed[used] + term.offset))


def observed_recruits(data):
    """Of capelin and herring at age 1. These drive the replay after the fitted years."""
    herring = data["herring of age 2"].reindex(YEARS + 1).to_numpy() / HERRING_SURVIVAL
    return {
        "capelin.recruitment.given": data["capelin numbers"][1][YEARS].to_numpy(),
        "herring.recruitment.given": np.nan_to_num(herring, nan=EARLY_HERRING),
    }


def history(data, parameters, latent):
    """The scenario to replay. `latent` has the recruits up to 2009, and cod's early selection."""
    changes = parameters | drivers(data, START)
    for path, observed in observed_recruits(data).items():
        changes[path] = ByYear(jnp.append(jnp.asarray(latent[path]), observed[FITTED_YEARS:]))
    for path in SELECTION:
        changes[path] = ByYear({1: latent[path], LAST_EARLY_YEAR + 2 - YEARS[0]: parameters[path]})
    return START.changed(changes)


def fit(data, evaluations=60):
    """The parameters by path, and what else was estimated."""
    guesses = {path: own[:FITTED_YEARS].copy() for path, own in observed_recruits(data).items()}
    guesses["herring.recruitment.given"][-1] = EARLY_HERRING  # they are first seen in 2010
    guesses |= {path: START[path][0] for path in SELECTION}
    guess, as_latent = ravel_pytree(guesses)
    prior_sd = np.append(list(PRIOR_SD.values()), np.full(len(guess), LATENT_SD))

    def unpacked(logs):
        of_parameters, of_latent = jnp.split(jnp.exp(logs), [len(PRIOR_SD)])
        return _parameters(of_parameters), as_latent(guess * of_latent)

    def residuals(logs):
        seen = replay(history(data, *unpacked(logs)).world)
        scaled = [misses(term, data, seen, 0, LAST_FITTED) / term.sd for term in TERMS]
        return jnp.concatenate([*scaled, logs / prior_sd])

    found = least_squares(
        jax.jit(residuals),
        0 * prior_sd,
        jax.jit(jax.jacfwd(residuals)),
        loss="soft_l1",  # some of the surveys' years are plainly wrong
        f_scale=2.0,
        x_scale=prior_sd,
        ftol=1e-6,
        max_nfev=evaluations,
    )
    if not found.success:
        raise RuntimeError(f"The fit did not converge: {found.message}")
    return jax.device_get(unpacked(found.x))


def _parameters(factors):
    values = {}
    for path, factor in zip(PRIOR_SD, factors, strict=True):
        first = np.ravel(START[path])[0]
        is_share = path.endswith("food_effect")
        values[path] = first * factor / (1 - first + first * factor if is_share else 1)
    herring = HERRING_OVER_CAPELIN * values["cod.diet.prey.capelin.preference"]
    return values | {"cod.diet.prey.herring.preference": herring}
