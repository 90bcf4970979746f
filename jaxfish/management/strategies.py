"""Scenarios to start from: the Barents Sea under published strategies, and a user's own stocks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfish.control.hjb.solution import Solution
from jaxfish.control.hjb.solve import solve
from jaxfish.core.errors import unknown_name
from jaxfish.ecosystem.barents.fitted import RULES
from jaxfish.ecosystem.barents.seas import Sea, barents_sea
from jaxfish.ecosystem.by_age.stock import OperatingModel
from jaxfish.ecosystem.world import Ecosystem
from jaxfish.management.assess.emulator import Emulator
from jaxfish.management.assess.estimate import SurveyEstimate
from jaxfish.management.assess.vpa import TunedVPA, UntunedVPA
from jaxfish.management.captool import CapTool
from jaxfish.management.observe import AcousticSurvey, AgeSurvey, TrawlSurveys
from jaxfish.management.rules import (
    CodPlan,
    HerringPlan,
    Limits,
    OptimalPolicy,
    SpawningTarget,
    TargetF,
    for_own_stock,
)
from jaxfish.management.scenario import Procedure, Scenario
from jaxfish.models.capelin_cod import CapelinCod

# From scripts/calibrate_barents_sea.py: what makes the capelin rule hit its target on average.
FITTED = {"capelin.decide.predation": 6.105e-06}
# Essay III's strategies: the discount rates of the optimal ones, and the cod's F in the others.
_DISCOUNTS = {"A1": 0.01, "A2": 0.05, "B1": 0.01, "B2": 0.05}
_COD_F = {"C1": 0.65, "C2": 1.0}
STRATEGIES = ("reference", "today", *_DISCOUNTS, *_COD_F)
# Real cod are not fully selected until they are 9, and a VPA must be tuned that far.
_OBSERVED = {"cod.observe.last_age": 9, "cod.assess.tuned_age": 9, **RULES}


def barents_scenario(strategy: str = "reference", *, sea: Sea = "1995") -> Scenario:
    """The Barents Sea under a published strategy.

    | strategy | rules |
    |---|---|
    | "reference" | the report's: cod at Fmed, herring at F0.1, 500 kt of capelin left to spawn |
    | "today" | `CodPlan`, `CapTool` and `HerringPlan` |
    | "A1", "A2" | Essay III's optimal policies at discount rates of 1% and 5%, solved on the spot |
    | "B1", "B2" | those without the ridge |
    | "C1", "C2" | cod at an F of 0.65 and of 1 |

    Args:
        strategy: one of those names.
        sea: that of the "1995" report, or as "observed". See `ecosystem.barents_sea`.

    Returns:
        A scenario with the species "cod", "capelin" and "herring".
    """
    world = barents_sea(sea=sea)
    surveys = TrawlSurveys(reporting=np.ones(len(world.species["cod"].ages)))
    procedures = {
        "cod": Procedure(surveys, TunedVPA(), TargetF("Fmed")),
        "capelin": Procedure(AcousticSurvey(month=10), SurveyEstimate(), SpawningTarget()),
        "herring": Procedure(AcousticSurvey(), UntunedVPA(), TargetF("F0.1")),
    }
    scenario = Scenario(world, procedures).changed(FITTED if sea == "1995" else _OBSERVED)
    return scenario.changed(strategy_changes(strategy))


def stock_scenario(stocks: Mapping[str, OperatingModel]) -> Scenario:
    """A scenario of your own stocks, which do not interact. `changed` gives them other rules.

    Args:
        stocks: by name.

    Returns:
        A scenario that fishes each at its last assessed F, as an `Emulator` sees it. Any other
            assessment gets the samples of an `AgeSurvey`.
    """
    if not isinstance(stocks, Mapping) or not all(
        isinstance(name, str) and isinstance(stock, OperatingModel)
        for name, stock in stocks.items()
    ):
        raise ValueError(
            'Give operating models by name, as in {"haddock": operating_model(assessment)}.'
        )
    strategy = {
        name: Procedure(
            AgeSurvey(reporting=np.ones(len(stock.ages))),
            Emulator(),
            for_own_stock(TargetF(stock.initial_f)),
            for_own_stock(Limits()),
        )
        for name, stock in stocks.items()
    }
    return Scenario(Ecosystem(dict(stocks)), strategy).checked()


def strategy_changes(name: str) -> dict[str, Any]:
    """What turns the reference scenario into the strategy of this name."""
    if name not in STRATEGIES:
        raise unknown_name("strategy", name, STRATEGIES)
    if name == "today":
        return {
            "cod.decide": CodPlan(),
            "capelin.decide": CapTool(),
            "herring.decide": HerringPlan(),
        }
    if name in _COD_F:
        return {"cod.decide": TargetF(_COD_F[name])}
    if name in _DISCOUNTS:
        solution = solve(CapelinCod(discount=_DISCOUNTS[name]))
        return optimal_rules(solution, remove_ridge=name.startswith("B"))
    return {}


def optimal_rules(solution: Solution, remove_ridge: bool = False) -> dict[str, Any]:
    """Put capelin and cod under a solved policy.

    Args:
        solution: of a model of two or three species, such as `models.CapelinCod`.
        remove_ridge: take no capelin wherever some larger stock of it would be closed.

    Returns:
        An `OptimalPolicy` for each of the two, by path, to pass to `Scenario.changed`.
    """
    capelin = OptimalPolicy(solution, "capelin", remove_ridge)
    return {"capelin.decide": capelin, "cod.decide": OptimalPolicy(solution, "cod")}
