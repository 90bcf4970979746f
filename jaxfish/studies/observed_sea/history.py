"""Figure 5.6 of the thesis: 1973-2005 as it could have been under the optimal policy."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxfish import io
from jaxfish.ecosystem import ByYear
from jaxfish.ecosystem.barents.fitted import ESTIMATED, HISTORY
from jaxfish.management import (
    AcousticSurvey,
    Scenario,
    SurveyEstimate,
    barents_scenario,
    optimal_rules,
)
from jaxfish.models import CapelinCodHerring
from jaxfish.plot.style import axes, colour, legend
from jaxfish.studies.runs import Runs
from jaxfish.studies.section import Section, beside, compared

# The optimal mean over the actual one, as Essay IV's text gives it.
_THESIS = {"capelin": 1.1, "capelin_catch": np.nan, "cod": 1 / 0.49, "cod_catch": 0.87}


def _with_history() -> Scenario:
    """The observed sea, whose pilot year is 1972 and whose recruitment has history's fortunes.

    Year classes of cod and capelin still answer to their spawners. Herring's are as they were.
    """

    def from_1972(values: ArrayLike) -> ByYear:
        return ByYear(dict(enumerate(np.ravel(values))))

    return barents_scenario(sea="observed").changed(
        {
            "cod.initial_numbers": HISTORY["cod.initial_numbers"],
            "cod.initial_f": 0.66,  # ICES's for 1972
            "cod.recruitment.maximum": ByYear(HISTORY["cod.recruitment.maximum"]),
            "cod.recruitment.sd": 0.0,
            "capelin.initial_biomass": 4000.0,  # these two as in the fit
            "herring.initial_biomass": 50.0,
            "capelin.recruitment.maximum": from_1972(HISTORY["capelin.recruitment.maximum"]),
            "capelin.recruitment.sd": 0.0,
            "capelin.census_month": 10,
            "herring.recruitment.given": from_1972(ESTIMATED["herring.recruitment.given"]),
            "herring.fishery.f": ByYear({0: 0.03, 22: 0.18}),  # the fishery reopened in 1994
        }
    )


def optimal_history(runs: Runs) -> Section:
    actual = io.barents_sea_history()
    known = {"cod.observe": AcousticSurvey(), "cod.assess": SurveyEstimate()}
    with runs.step("Figure 5.6"):
        rules = optimal_rules(runs.solution(CapelinCodHerring()))
        scenario = _with_history().changed(known | rules)
        outcome = runs.closed_loop(scenario, years=len(actual), replicates=1)
    optimal = pd.DataFrame(index=actual.index)
    for name in ("capelin", "cod"):
        optimal[name], optimal[f"{name}_catch"] = outcome[name].biomass[0], outcome[name].catch[0]
    ratios = (optimal.mean() / actual.mean())[list(_THESIS)].to_numpy()
    names = [name.replace("_", " ") for name in _THESIS]
    note = (
        "The policy is Essay IV's, and sees the true stocks. The thesis ran it in its own "
        "deterministic model, and here the year classes have the fortunes that they had."
    )
    table = compared(beside("optimal over actual", names, ratios, _THESIS.values()))
    title = "Figure 5.6: means of 1973-2005 under the optimal policy"
    return Section(title, table, note, [partial(_draw, actual, optimal)])


def _draw(actual: pd.DataFrame, optimal: pd.DataFrame) -> np.ndarray:
    _, panels = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
    for ax, name in zip(panels.ravel(), optimal, strict=True):
        axes(ax, "year", f"{name.replace('_', ' ')} (thousand tonnes)")
        for number, (label, table) in enumerate({"actual": actual, "optimal": optimal}.items()):
            ax.plot(table[name], color=colour(number), label=label)
        ax.set_ylim(bottom=0)
    legend(panels[0, 0])
    return panels
