"""The observed sea under today's rules, beside the real one."""

import numpy as np
from jaxtyping import Array

from jaxfish.management import Outcome, TargetF, barents_scenario
from jaxfish.studies.observed_sea.details import details_of
from jaxfish.studies.runs import Runs
from jaxfish.studies.section import Section, beside, compared

SETTLED = slice(30, None)  # the years in which the start is forgotten
_FIRST_AGE = 3  # of cod
_SURVEYED = 48  # years of capelin surveys, 1972-2019
_COLLAPSED = 1000.0  # thousand tonnes in October, below which those surveys show five collapses
# Of 2000-2020, from ICES: cod by age from the assessment of 2018, and the stocks from that of 2021.
_AGES, _WEIGHT, _MATURITY = (3, 5, 7, 10), (0.24, 1.19, 3.06, 8.20), (0, 0.05, 0.58, 0.99)


def beside_the_real_sea(runs: Runs) -> Section:
    scenario = barents_scenario("today", sea="observed").changed({"capelin.census_month": 10})
    with runs.step("Today's rules"):
        today = runs.closed_loop(scenario)
        details = details_of(scenario, today)
    at_ages = np.s_[:, SETTLED, np.array(_AGES) - _FIRST_AGE]
    weight, maturity = details["cod"].weight[at_ages], details["cod"].maturity[at_ages]
    ages, cod = [f"age {age}" for age in _AGES], today["cod"]
    recruits = np.log(cod.numbers[:, SETTLED, 0])
    capelin = today["capelin"].biomass[:, -_SURVEYED:]
    is_low = np.pad(capelin < _COLLAPSED, ((0, 0), (1, 0)))
    rows = [
        *beside("cod weight (kg)", ages, weight.mean(axis=(0, 1)), _WEIGHT),
        *beside("cod maturity", ages, maturity.mean(axis=(0, 1)), _MATURITY),
        *beside("cod weight", ["CV at age 5"], [_variation(weight[..., 1])], [0.20]),
        *beside(
            "cod recruits",
            ("log SD", "autocorrelation"),
            [recruits.std(), np.corrcoef(recruits[:, 1:].ravel(), recruits[:, :-1].ravel())[0, 1]],
            (0.73, 0.61),
        ),
        *_stock("cod", today, "cod", (1124, 664)),
        *_stock("herring", today, "herring", (5105, 894)),
        *beside(
            "capelin in October",
            ("mean", "CV", f"collapses in {_SURVEYED} years"),
            [capelin.mean(), _variation(capelin), np.sum(np.diff(1 * is_low) > 0, axis=1).mean()],
            (2855, 0.76, 5),
        ),
        *beside(
            "capelin", ["eaten by cod"], [details["capelin"].eaten[:, SETTLED].mean()], [np.nan]
        ),
    ]
    for f, real in runs.in_turn("Constant F", {0.4: (1500, 830), 0.75: (353, np.nan)}.items()):
        outcome = runs.closed_loop(scenario.changed({"cod.decide": TargetF(f)}))
        rows += _stock(f"cod at F {f}", outcome, "cod", real)
    note = (
        "Ours are means of years 31-100. The real figures are of 2000-2020, but cod's recruits of "
        "1946-2021, its CV of 1984-2017, and capelin's of 1972-2019. Those at F 0.4 are EqSim's, "
        "and that at 0.75 is of 1974-2004."
    )
    return Section(
        "Under today's rules, beside the real sea (thousand tonnes)", compared(rows), note
    )


def _stock(case: str, outcome: Outcome, species: str, real: tuple[float, float]) -> list[tuple]:
    own = outcome[species]
    ours = [own.spawning_biomass[:, SETTLED].mean(), own.catch[:, SETTLED].mean()]
    return beside(case, ("spawning biomass", "catch"), ours, real)


def _variation(series: Array) -> Array:
    return (series.std(axis=1) / series.mean(axis=1)).mean()
