"""Year-class simulators."""

from jaxfish.ecosystem.by_length.barents import barents_sea
from jaxfish.ecosystem.by_length.climate import Climate
from jaxfish.ecosystem.by_length.dynamics import Month
from jaxfish.ecosystem.by_length.fishing import Fishery
from jaxfish.ecosystem.by_length.growth import Growth
from jaxfish.ecosystem.by_length.predation import Diet, FunctionalResponse, LogLinearStomach, Prey
from jaxfish.ecosystem.by_length.projection import project
from jaxfish.ecosystem.by_length.recruitment import Recruitment
from jaxfish.ecosystem.by_length.spawning import Spawning
from jaxfish.ecosystem.by_length.species import Ecosystem, Species
from jaxfish.ecosystem.fleets.fleet_dynamics import run_fleets, step_change
from jaxfish.ecosystem.fleets.fleet_model import EffortSteps, Fleet, FleetModel, FleetRun
from jaxfish.ecosystem.fleets.link_tol import link_tol
from jaxfish.ecosystem.fleets.yearly_stock import YearlyPredation, YearlyStock

__all__ = [
    "Climate",
    "Diet",
    "Ecosystem",
    "EffortSteps",
    "Fishery",
    "Fleet",
    "FleetModel",
    "FleetRun",
    "FunctionalResponse",
    "Growth",
    "LogLinearStomach",
    "Month",
    "Prey",
    "Recruitment",
    "Spawning",
    "Species",
    "YearlyPredation",
    "YearlyStock",
    "barents_sea",
    "link_tol",
    "project",
    "run_fleets",
    "step_change",
]
