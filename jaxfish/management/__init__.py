"""Management strategies, tested in closed loop against the year-class simulator."""

from jaxfish.management.assess.emulator import Emulator
from jaxfish.management.assess.estimate import Estimate, SurveyEstimate
from jaxfish.management.assess.vpa import TunedVPA, UntunedVPA
from jaxfish.management.captool import CapTool
from jaxfish.management.experiments import Case, cross, main_effects, uncertainty_scenarios
from jaxfish.management.loop import evaluate
from jaxfish.management.observe import AcousticSurvey, AgeSurvey, Sample, TrawlSurveys, Truth
from jaxfish.management.outcome import Outcome, performance
from jaxfish.management.rules import (
    CodPlan,
    HerringPlan,
    IcesRule,
    Limits,
    OptimalPolicy,
    Situation,
    SpawningTarget,
    TargetF,
)
from jaxfish.management.scenario import Procedure, Scenario
from jaxfish.management.strategies import barents_scenario, optimal_rules, stock_scenario

__all__ = [
    "AcousticSurvey",
    "AgeSurvey",
    "CapTool",
    "Case",
    "CodPlan",
    "Emulator",
    "Estimate",
    "HerringPlan",
    "IcesRule",
    "Limits",
    "OptimalPolicy",
    "Outcome",
    "Procedure",
    "Sample",
    "Scenario",
    "Situation",
    "SpawningTarget",
    "SurveyEstimate",
    "TargetF",
    "TrawlSurveys",
    "Truth",
    "TunedVPA",
    "UntunedVPA",
    "barents_scenario",
    "cross",
    "evaluate",
    "main_effects",
    "optimal_rules",
    "performance",
    "stock_scenario",
    "uncertainty_scenarios",
]
