"""Year-class simulators."""

from jaxfish.ecosystem.barents.seas import barents_sea
from jaxfish.ecosystem.by_age.building import operating_model
from jaxfish.ecosystem.by_age.reference_points import StochasticPoints, stochastic_points
from jaxfish.ecosystem.by_age.stock import OperatingModel
from jaxfish.ecosystem.by_length.climate import Climate
from jaxfish.ecosystem.by_length.fishing import Fishery
from jaxfish.ecosystem.by_length.growth import Growth
from jaxfish.ecosystem.by_length.predation import Diet, FunctionalResponse, LogLinearStomach, Prey
from jaxfish.ecosystem.by_length.recruitment import Recruitment
from jaxfish.ecosystem.by_length.spawning import Spawning
from jaxfish.ecosystem.by_length.species import Species
from jaxfish.ecosystem.by_year import ByYear
from jaxfish.ecosystem.fleets.fleet_dynamics import run_fleets, step_change
from jaxfish.ecosystem.fleets.fleet_model import EffortSteps, Fleet, FleetModel, FleetRun
from jaxfish.ecosystem.fleets.link_tol import link_tol
from jaxfish.ecosystem.fleets.yearly_stock import YearlyPredation, YearlyStock
from jaxfish.ecosystem.projection import project
from jaxfish.ecosystem.records import Month
from jaxfish.ecosystem.world import Ecosystem

__all__ = [
    "ByYear",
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
    "OperatingModel",
    "Prey",
    "Recruitment",
    "Spawning",
    "Species",
    "StochasticPoints",
    "YearlyPredation",
    "YearlyStock",
    "barents_sea",
    "link_tol",
    "operating_model",
    "project",
    "run_fleets",
    "step_change",
    "stochastic_points",
]
