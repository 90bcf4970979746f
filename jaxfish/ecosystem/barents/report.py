"""Scenario Barents Sea (Hagen et al. 1995). The manual gives the source of each number."""

import numpy as np

from jaxfish.ecosystem.by_length.fishing import Fishery
from jaxfish.ecosystem.by_length.growth import Growth
from jaxfish.ecosystem.by_length.predation import Diet, FunctionalResponse, Prey
from jaxfish.ecosystem.by_length.recruitment import Recruitment
from jaxfish.ecosystem.by_length.spawning import Spawning
from jaxfish.ecosystem.by_length.species import Species
from jaxfish.ecosystem.quantities import with_values
from jaxfish.ecosystem.world import Ecosystem

# From scripts/calibrate_barents_sea.py. The values that these replace below are its start.
FITTED = {
    "cod.growth.rate": 0.0151,
    "cod.growth.size_effect": 3.971,
    "cod.growth.weight_coefficient": 5.303e-06,
    "cod.recruitment.length": 42.2,
    "cod.spawning.length": 67.42,
    "cod.diet.prey.cod.preference": 0.1116,
    "cod.diet.prey.capelin.preference": 0.02998,
    "capelin.recruitment.maximum": 189300.0,
    "capelin.recruitment.extreme_maximum": 2318000.0,
    "capelin.recruitment.rival_effect": 0.0002209,
    "capelin.growth.rate": 0.5253,
    "cod.diet.prey.herring.preference": 0.4313,
    "herring.natural_mortality": 0.1227,
    "herring.juvenile_mortality": 0.3597,
    "herring.leaving_length": 28.9,
    "herring.growth.rate": 1.034,
    "herring.spawning.length": 31.83,
    "herring.fishery.min_length": 23.76,
}


def report_sea(fitted: bool) -> Ecosystem:
    """Cod, capelin and herring as in the report's reference scenario, starting from 1993."""
    species = {"cod": _cod(), "capelin": _capelin(), "herring": _herring()}
    return Ecosystem(with_values(species, FITTED) if fitted else species)


def _cod() -> Species:
    # Norway's trawl, net, hand line and seine; Russia; others.
    shares = np.array([0.45 * 0.27, 0.45 * 0.37, 0.45 * 0.18, 0.45 * 0.18, 0.45, 0.1])
    prey = {"capelin": Prey(0.04, 58.0), "herring": Prey(0.2, 88.0), "cod": Prey(0.09, 88.0)}
    return Species(
        first_age=2,
        last_age=15,
        lengths=np.arange(17.5, 140, 5),
        growth=Growth(
            160.0, 0.025, 5e-6, 3.01, temperature_effect=0.05, food_effect=0.5, size_effect=2.9
        ),
        spawning=Spawning(length=70.0, slope=0.04, weight_loss=0.1),
        recruitment=Recruitment(1020.0, 1740.0, half=180.0, sd=175.0, length=40.0, length_sd=3.0),
        fishery=Fishery(np.full(6, 45.0), np.full(6, 10.0), shares, np.zeros(6), np.ones((6, 12))),
        diet=Diet(prey, FunctionalResponse()),
        natural_mortality=0.2,
        initial_biomass=2462.0,
        initial_f=0.5,
    )


def _capelin() -> Species:
    season = [0, 0, 0, 1, 1, 1, 1, 1, 1, 0, 0, 0]
    return Species(
        first_age=1,
        last_age=5,
        lengths=np.arange(6.5, 20, 1),
        growth=Growth(24.7, 0.5, 1.178e-6, 3.515, season, 0.4, 4000.0, temperature_effect=0.05),
        spawning=Spawning(length=13.84, slope=0.4, maturation_month=10, mortality=1.0),
        recruitment=Recruitment(
            2e5,
            2.5e6,
            half=30.0,
            sd=2e5,
            length=9.1,
            length_sd=1.3,
            month=10,
            rival="herring",
            rival_effect=3e-4,
        ),
        fishery=Fishery(
            0.0, 1.0, season=[0, 0.3, 0.7] + [0] * 9, immature_selection=0.0, most_in_month=0.8
        ),
        natural_mortality=0.5,
        initial_biomass=796.0,
    )


def _herring() -> Species:
    season = [0, 0, 0, 0, 1, 1, 1, 1, 0.5, 0.25, 0, 0]
    return Species(
        first_age=2,
        last_age=13,
        lengths=np.arange(13.0, 38, 2),
        growth=Growth(36.5, 0.8, 3.5e-6, 3.2, season, 0.1, 5000.0, temperature_effect=0.05),
        spawning=Spawning(length=30.0, slope=0.25, month=3, weight_loss=0.1),
        recruitment=Recruitment(
            26520.0, 280630.0, half=1290.0, sd=3000.0, length=15.0, length_sd=1.5
        ),
        fishery=Fishery(23.0, 3.0),
        natural_mortality=0.15,
        juvenile_mortality=0.5,
        juvenile_length=21.0,
        leaving_length=27.0,
        initial_biomass=5000.0,
        initial_f=0.076,
    )
