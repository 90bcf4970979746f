"""The tables of `jaxfish evaluate`: each case's measures, and how the cases differ."""

import re

import numpy as np
import pandas as pd

import jaxfish as jf
from jaxfish.cli.report import Report
from jaxfish.io import Experiment
from jaxfish.management import Outcome
from jaxfish.management.outcome import barents_profit, measures_of

_SHOWN = ("mean_biomass", "mean_catch", "risk_1", "present_value")


def report_stocks(report: Report, plan: Experiment) -> None:
    """What was made of a user's own stocks, so that a wrong unit or age shows at once."""
    world = plan.cases[0].scenario.world
    if not world._is_by_age:
        return
    for name, stock in world.species.items():
        (low, high), last = stock.mean_f_ages, stock.past.data.years[-1]
        curves = [f"{curve} {share:.0%}" for curve, share in stock.recruitment.shares().items()]
        report.say(
            f"{name}: SSB was {float(stock.past.spawning_biomass[-1]):,.5g} thousand tonnes in "
            f"{last}, and year 1 is {last + 2}. Mean F is over ages {low}-{high}. The risk is of "
            f"SSB below {plan.limits[name]:,.5g}. Recruitment: {', '.join(curves)}.",
            limits=plan.limits,
        )


def report_cases(report: Report, plan: Experiment, outcomes: dict[str, Outcome]) -> None:
    rows = [(name, *row) for name, own in outcomes.items() for row in _measures(plan, own)]
    measures = pd.DataFrame(rows, columns=["case", "measure", "value", "error"])
    index = pd.Index(list(outcomes), name="case")
    wide = _main_measures(measures, measures["value"], index)
    value = "; value in million NOK" * ("present_value" in wide)
    title = f"Comparison (means in thousand tonnes; risk of SSB below its limit{value})"
    report.table("comparison", title, wide.rename(columns=_short))
    _report_differences(report, plan, outcomes, wide)
    report.table("measures", "All measures, with Monte Carlo standard errors", measures, last=0)
    levels = pd.DataFrame([case.levels for case in plan.cases], index)
    report.table("cases", "The levels of each case", levels, last=0)
    if len(plan.cases[0].levels) > 1 and len(plan.cases) > 1:
        effects = pd.concat(
            pd.DataFrame(jf.management.main_effects(plan.cases, wide[name])).assign(measure=name)
            for name in wide
        )
        title = "Main effects, with errors from the lack of fit"
        report.table("main_effects", title, effects, last=0)


def _report_differences(
    report: Report, plan: Experiment, outcomes: dict[str, Outcome], means: pd.DataFrame
) -> None:
    """Each strategy against the first at the same levels; with one strategy, against case 1."""
    names, strategies = list(outcomes), [case.levels.get("strategy") for case in plan.cases]
    firsts = strategies.count(strategies[0]) if len(set(strategies)) > 1 else 1
    pairs = [(names[at], names[at % firsts]) for at in range(firsts, len(names))]
    if not pairs:
        return
    rows = [(a, b, *row) for a, b in pairs for row in _measures(plan, outcomes[a], outcomes[b])]
    table = pd.DataFrame(rows, columns=["case", "against", "measure", "difference", "error"])
    report.table("differences", "All differences, with paired standard errors", table, last=0)
    index = pd.MultiIndex.from_tuples(pairs, names=["case", "against"])
    wide, errors = (_main_measures(table, table[part], index) for part in ("difference", "error"))
    for measure in wide:
        places = _decimals(means[measure])
        wide[measure] = [
            f"{difference:+z.{places}f} ± {error:.{places}f}"
            for difference, error in zip(wide[measure], errors[measure], strict=True)
        ]
    report.show("Differences, ± a paired standard error", wide.rename(columns=_short))


def _decimals(means: pd.Series) -> int:
    """Four digits of the largest mean, so that a difference of mere rounding shows as zero."""
    largest = means.abs().max()
    return max(3 - int(np.floor(np.log10(largest))), 0) if 0 < largest < np.inf else 0


def _measures(
    plan: Experiment, outcome: Outcome, baseline: Outcome | None = None
) -> list[tuple[str, float, float]]:
    found = measures_of(outcome, baseline, plan.limits, barents_profit, plan.discount, plan.skip)
    return [(measure, float(value), float(error)) for measure, (value, error) in found.items()]


def _main_measures(table: pd.DataFrame, cells: pd.Series, index: pd.Index) -> pd.DataFrame:
    """A row for each of `index`, from a table that lists the same measures for each in turn."""
    wide = pd.DataFrame(np.reshape(list(cells), (len(index), -1)), index, table["measure"].unique())
    return wide[[measure for measure in wide if measure.endswith(_SHOWN)]]


def _short(measure: str) -> str:
    return re.sub(r"mean_(?=(biomass|catch)$)|_1$", "", measure)
