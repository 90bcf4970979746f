"""The published ways to manage the Barents Sea."""

from typing import Any

import numpy as np

from jaxfish.control.hjb.solution import Solution
from jaxfish.control.hjb.solve import solve
from jaxfish.core.errors import unknown_name
from jaxfish.ecosystem.by_length.barents import barents_sea
from jaxfish.management.assess import SurveyEstimate, TunedVPA, UntunedVPA
from jaxfish.management.captool import CapTool
from jaxfish.management.observe import AcousticSurvey, TrawlSurveys
from jaxfish.management.rules import CodPlan, HerringPlan, OptimalPolicy, SpawningTarget, TargetF
from jaxfish.management.scenario import Procedure, Scenario
from jaxfish.models.capelin_cod import CapelinCod

# From scripts/calibrate_barents_sea.py: what makes the capelin rule hit its target on average.
FITTED = {"capelin.decide.predation": 6.105e-06}
STRATEGIES = ("reference", "today", "A1", "A2", "B1", "B2", "C1", "C2")


def barents_scenario(strategy: str = "reference") -> Scenario:
    """The Barents Sea under a named strategy.

    "reference" is the report's: cod at Fmed, herring at F0.1 and 500 kt of capelin left to spawn.
    "today" has the three current rules. Essay III's A1 and A2 are optimal at discount rates of
    1% and 5%; B1 and B2 are those without the ridge; C1 and C2 fish cod at an F of 0.65 and 1.
    """
    procedures = {
        "cod": Procedure(TrawlSurveys(reporting=np.ones(14)), TunedVPA(), TargetF("Fmed")),
        "capelin": Procedure(AcousticSurvey(month=10), SurveyEstimate(), SpawningTarget()),
        "herring": Procedure(AcousticSurvey(), UntunedVPA(), TargetF("F0.1")),
    }
    return Scenario(barents_sea(), procedures).changed(FITTED).changed(strategy_changes(strategy))


def strategy_changes(name: str) -> dict[str, Any]:
    if name not in STRATEGIES:
        raise unknown_name("strategy", name, STRATEGIES)
    if name == "today":
        return {
            "cod.decide": CodPlan(),
            "capelin.decide": CapTool(),
            "herring.decide": HerringPlan(),
        }
    if name[0] == "C":
        return {"cod.decide": TargetF({"C1": 0.65, "C2": 1.0}[name])}
    if name[0] in "AB":
        return optimal_rules(
            solve(CapelinCod(discount=0.01 if name[1] == "1" else 0.05)), name[0] == "B"
        )
    return {}


def optimal_rules(solution: Solution, remove_ridge: bool = False) -> dict[str, Any]:
    """The changes that put capelin and cod under a two- or three-species solution."""
    capelin = OptimalPolicy(solution, "capelin", remove_ridge)
    return {"capelin.decide": capelin, "cod.decide": OptimalPolicy(solution, "cod")}
