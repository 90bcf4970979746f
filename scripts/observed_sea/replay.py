"""History in the simulator: recruits and fishing are given, and all else follows from them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxfish.core.jit.programs import program
from jaxfish.ecosystem import ByYear
from jaxfish.ecosystem.by_length.dynamics import new_year, step_month
from jaxfish.ecosystem.by_length.equilibrium import initial_state
from jaxfish.ecosystem.by_year import in_year
from jaxfish.ecosystem.projection import checked
from scripts.observed_sea.data import CAPELIN_EDGES, YEARS

OCTOBER, APRIL, WINTER = 9, 3, 3  # January is month 0, and the winter diet is of three months
EARLY_HERRING_F = 0.03  # assumed before 1988, when the fishery was all but closed
LAST_AUTUMN_FISHERY = 1986
# Assumed for the capelin fishery until then: half in the winter, and half on feeding fish.
WITH_AUTUMN = [0.15, 0.2, 0.15, 0, 0, 0, 0, 0.1, 0.2, 0.15, 0.05, 0]
GROUP_SD = 0.6  # cm; spreads each of the capelin's groups over the survey's classes


def drivers(data, scenario):
    """The changes that give a scenario history's fishing, and its cod."""

    def series(name, otherwise=np.nan):
        return ByYear(data[name].reindex(YEARS).fillna(otherwise).to_numpy())

    early = YEARS.to_numpy() <= LAST_AUTUMN_FISHERY
    cod = data["cod numbers"].loc[YEARS]
    return {
        "cod.initial_numbers": cod.iloc[0].to_numpy(),
        "cod.initial_f": data["cod F"][YEARS[0]],
        "cod.recruitment.given": ByYear(cod[3].to_numpy()),
        "cod.fishery.f": series("cod F"),
        "capelin.initial_biomass": 4000.0,  # assumed, near the survey's of 1972
        "capelin.fishery.catch": series("capelin catch"),
        "capelin.fishery.season": ByYear(
            np.where(early[:, None], WITH_AUTUMN, scenario["capelin.fishery.season"])
        ),
        "capelin.fishery.immature_selection": ByYear(1.0 * early),
        "capelin.fishery.min_length": 11.0,
        "capelin.fishery.selection_range": 3.0,
        "herring.initial_biomass": 50.0,  # assumed; the stock had just collapsed
        "herring.fishery.f": series("herring F", EARLY_HERRING_F),
    }


def replay(world):
    """What the data would show of this world, by year, under the names that they have."""
    return _replay(checked(world))


@program
def _replay(world):
    no_quotas = dict.fromkeys(world.species, 0.0)

    def year(state, elapsed):
        now, coming = in_year(world, elapsed + 1), in_year(world, elapsed + 2)

        def month(state, number):
            later, records = step_month(now, coming, elapsed, no_quotas, False, state, number)
            return later, (state, records.months)

        return jax.lax.scan(month, state, jnp.arange(12))

    first = in_year(world, 1)
    _, (states, months) = jax.lax.scan(year, initial_state(first)[0], 1.0 * jnp.arange(len(YEARS)))
    return jax.vmap(partial(_seen_in_year, first))(states, months)


def _seen_in_year(world, states, months):
    def fish_in(month):
        return jax.tree.map(lambda series: series[month], states.fish)

    seen = {}
    for name in ("cod", "herring"):
        stock = new_year(world.species[name], fish_in(0)[name])
        seen |= {
            f"{name} numbers": stock.numbers,
            f"{name} weight": stock.weight,
            f"{name} maturity": stock.maturity,
            f"{name} spawners": months[name].mature_biomass[0],
            f"{name} catch": months[name].landings.sum(),
        }
    cod, capelin, herring = (months[name] for name in ("cod", "capelin", "herring"))
    winter = jax.vmap(lambda month: _capelin_eaten(world, fish_in(month), month))(np.arange(WINTER))
    return seen | {
        **_capelin_survey(fish_in(OCTOBER)["capelin"]),
        **{f"{name} on 1 January": own.biomass[0] for name, own in months.items()},
        "cod F at age": -jnp.log1p(-cod.fished / (cod.numbers - cod.eaten)).sum(axis=0),
        "cannibalism": jnp.sum(cod.eaten / cod.numbers, axis=0),
        "capelin in winter diet": winter.sum(axis=0),
        "capelin biomass": capelin.biomass[OCTOBER],
        "capelin maturing": capelin.mature_biomass[OCTOBER],
        "capelin spawners": capelin.mature_biomass[APRIL],
        "capelin catch": capelin.landings.sum(),
        "herring catch numbers": herring.fished.sum(axis=0),
        "herring of age 2": herring.numbers[0, 1],
        "young herring": herring.local_biomass[APRIL],
        "cod cohort strength": states.cohort_strength["cod"][-1, 2],  # of next year's recruits
        "capelin cohort strength": states.cohort_strength["capelin"][-1, 1],
    }


def _capelin_survey(fish):
    numbers = fish.numbers.sum(axis=0)
    below = jax.scipy.stats.norm.cdf(CAPELIN_EDGES[:, None, None], fish.lengths[None], GROUP_SD)
    shorter = jnp.concatenate(
        [jnp.zeros(1), jnp.sum(below * numbers[None], (1, 2)), numbers.sum()[None]]
    )
    return {
        "capelin numbers": numbers.sum(axis=1),
        "capelin length": jnp.sum(numbers * fish.lengths, axis=1) / (numbers.sum(axis=1) + 1e-9),
        "capelin by length": jnp.diff(shorter),
    }


def _capelin_eaten(world, fish, month):
    """By an immature cod of each age in a month, in kg: the total's derivative in their numbers."""
    sized = {name: fish[name].sized(species) for name, species in world.species.items()}
    sea = {name: own.present(fish[name].pooled(), own.weight(month)) for name, own in sized.items()}
    cod = sized["cod"]

    def total(numbers):
        eaters, weight = sea["cod"]._replace(numbers=numbers), cod.growth.weight(cod.lengths)
        _, pressure = cod.diet.feed(eaters, weight, sea, month, world.climate.mean)
        return jnp.sum(pressure["capelin"] * sea["capelin"].biomass)

    each = jax.grad(total)(sea["cod"].numbers)
    immature = jnp.zeros_like(each).at[0].set(1)
    return fish["cod"].by_age(each * immature) / (fish["cod"].by_age(immature) + 1e-12)
