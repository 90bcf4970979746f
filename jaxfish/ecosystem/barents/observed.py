"""The Barents Sea as observed. The manual marks each number as published, fitted or assumed."""

import numpy as np

from jaxfish.ecosystem.barents.fitted import FITTED
from jaxfish.ecosystem.barents.report import report_sea
from jaxfish.ecosystem.by_length.fishing import Fishery
from jaxfish.ecosystem.by_length.growth import Growth
from jaxfish.ecosystem.by_length.predation import Diet, FunctionalResponse, Prey
from jaxfish.ecosystem.by_length.recruitment import Recruitment
from jaxfish.ecosystem.by_length.spawning import Spawning
from jaxfish.ecosystem.by_length.species import Species
from jaxfish.ecosystem.quantities import with_values
from jaxfish.ecosystem.world import Ecosystem


def observed_sea(fitted: bool) -> Ecosystem:
    """The report's seasons and fleets, with growth that does not smear and no extreme years."""
    report = report_sea(fitted=False).species
    species = {
        "cod": _cod(report["cod"]),
        "capelin": _capelin(report["capelin"]),
        "herring": _herring(report["herring"]),
    }
    return Ecosystem(with_values(species, FITTED) if fitted else species)


def _cod(report: Species) -> Species:
    prey = {"capelin": Prey(0.5, 58.0), "herring": Prey(0.1, 88.0), "cod": Prey(0.1, 88.0)}
    growth = Growth(160.0, 0.1, 8.1e-6, 3.01, density_effect=0.1, food_effect=0.6, size_effect=1.0)
    return Species(
        first_age=3,
        last_age=15,
        lengths=None,
        length_groups=3,
        growth=growth.replace(density_scale=2000.0),
        spawning=Spawning(length=75.0, slope=0.04, month=1),  # ICES counts spawners on 1 January
        recruitment=Recruitment(750.0, None, half=180.0, sd=600.0, length=32.0, length_sd=4.0),
        fishery=report.fishery.replace(
            min_length=np.full(6, 33.0), selection_range=np.full(6, 45.0)
        ),
        diet=Diet(prey, FunctionalResponse()),
        natural_mortality=0.2,
        initial_biomass=2500.0,
        initial_f=0.4,
    )


def _capelin(report: Species) -> Species:
    recruitment = Recruitment(3e5, None, half=30.0, sd=2e5, length=9.7, length_sd=1.3, month=10)
    return Species(
        first_age=1,
        last_age=5,
        lengths=None,
        length_groups=5,
        growth=report.growth.replace(temperature_effect=0.0),
        spawning=report.spawning,
        recruitment=recruitment.replace(rival="herring", rival_effect=3e-4),
        fishery=report.fishery,
        natural_mortality=0.3,
        initial_biomass=2000.0,
    )


def _herring(report: Species) -> Species:
    return Species(
        first_age=1,
        last_age=12,
        lengths=None,
        length_groups=3,
        growth=report.growth.replace(temperature_effect=0.0),
        spawning=Spawning(length=30.0, slope=0.25, month=1),
        recruitment=Recruitment(6e4, None, half=1290.0, sd=6e4, length=10.0, length_sd=1.5),
        fishery=Fishery(22.0, 14.0, mean_f_ages=(5, 12)),
        natural_mortality=0.15,
        juvenile_mortality=0.65,
        juvenile_length=24.0,
        leaving_length=25.0,
        initial_biomass=6000.0,
        initial_f=0.14,
    )
