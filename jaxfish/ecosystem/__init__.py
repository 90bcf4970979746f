"""Year-class simulators."""

from jaxfish.ecosystem.barents import barents_sea
from jaxfish.ecosystem.climate import Climate
from jaxfish.ecosystem.dynamics import Month, project
from jaxfish.ecosystem.fishing import Fishery
from jaxfish.ecosystem.fleet_model import EffortSteps, Fleet, FleetModel, FleetRun
from jaxfish.ecosystem.fleets import run_fleets, step_change
from jaxfish.ecosystem.growth import Growth
from jaxfish.ecosystem.link_tol import link_tol
from jaxfish.ecosystem.predation import Diet, FunctionalResponse, LogLinearStomach, Prey
from jaxfish.ecosystem.recruitment import Recruitment
from jaxfish.ecosystem.spawning import Spawning
from jaxfish.ecosystem.species import Ecosystem, Species
from jaxfish.ecosystem.yearly_stock import YearlyPredation, YearlyStock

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
