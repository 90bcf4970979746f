"""`jaxfish assess`"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxfish as jf
from jaxfish.assessment.checks.doubts import doubt
from jaxfish.assessment.given import given_assessment
from jaxfish.assessment.peels import LEAST_YEARS
from jaxfish.assessment.stock import Assessment
from jaxfish.cli import options as o
from jaxfish.cli.flags.stocks import Assess
from jaxfish.cli.report import Report, working
from jaxfish.cli.sections.stochastic import check_flags, report_stochastic_points
from jaxfish.io.assessments import saved_assessment

_OF_OLDEST_AGES = "plus_group", "plus_ratio", "oldest_ages", "oldest_ratio", "oldest_f"
OF_THE_VPA = *_OF_OLDEST_AGES, "terminal_f", "taper", "shrinkage"
MASSES = "Masses are the files' numbers × weights: tonnes, if those are thousands and kilograms."


def run(flags: Assess) -> None:
    o.refuse_unused(flags, ["couplings", "refits"], "needs --method state-space")
    check_flags(flags)
    if flags.method == "given":
        return _run_given(flags)
    dataset = jf.io.read_lowestoft(flags.path, survey=flags.survey)
    data = jf.assessment.StockData.from_xarray(dataset, plus_age=flags.plus_age)
    names = "method", *_OF_OLDEST_AGES
    options = {name: getattr(flags, name) for name in names if getattr(flags, name) is not None}
    if flags.terminal_f is not None:
        options["terminal_f"] = o.numbers("--terminal-f", flags.terminal_f)
    elif data.fleets:
        options |= {"taper": flags.taper, "shrinkage": flags.shrinkage or None}
    else:
        raise ValueError(f"{flags.path} has no survey by age: pass --survey FILE or --terminal-f.")
    if flags.mean_f_ages is not None:
        options["mean_f_ages"] = o.span("--mean-f-ages", flags.mean_f_ages)
    with Report.of(flags, "assessment.nc") as report, working("Assessing"):
        result = jf.assessment.assess(data, **options)
        _report_stock(report, result, repr(result), flags)
        runs = report_retrospective(report, result, flags.peels, **options)
        if report.draws:
            report.figure("summary", partial(jf.plot.stock_summary, result, runs))
            for fleet in range(0 if result.residuals is None else len(data.fleets)):
                report.figure(
                    f"residuals_{fleet + 1}", partial(jf.plot.survey_residuals, result, fleet)
                )


def _run_given(flags: Assess) -> None:
    unused = {*OF_THE_VPA, "survey", "peels", "plus_age"} - {"plus_group"}
    o.refuse_unused(flags, unused, "is for a new assessment, and not for --method given")
    chosen = o.span("--mean-f-ages", flags.mean_f_ages)
    plus_group = flags.plus_group and flags.plus_group != "none"
    result = given_assessment(jf.io.read_assessment(flags.path), chosen, plus_group=plus_group)
    saved = saved_assessment(flags.path)
    report = Report.of(flags, "assessment.nc", reads=[saved] if saved else [])
    with report, working("Reading"):
        years, ages = result.data.years, result.data.ages
        name = f"A given assessment ({years[0]}-{years[-1]}, ages {ages[0]}-{ages[-1]})"
        _report_stock(report, result, name, flags)
        if report.draws:
            report.figure("summary", partial(jf.plot.stock_summary, result))


def _report_stock(report: Report, result: Assessment, name: str, flags: Assess) -> None:
    low, high = result.mean_f_ages
    report.say(
        f"{name}. Mean F is over ages {low}-{high}. {MASSES}",
        mean_f_ages=[low, high],
        fleets=result.data.fleets,
    )
    dataset = result.to_xarray().assign_attrs(method=flags.method)
    report.file("assessment.nc", partial(jf.io.save_dataset, dataset, kind="assessment"))
    summary = dataset[["recruits", "spawning_biomass", "mean_f", "catch"]].to_dataframe()
    report.table("summary", "Stock summary", summary, last=10)
    points = report_points(report, result, flags.spawning_cap)
    _catch_options(report, result, points | report_stochastic_points(report, dataset, flags))


def report_points(report: Report, result: Assessment, cap: float | None) -> dict[str, float]:
    """Report the reference points, and return those that exist."""
    points = {
        name: float(f) if exists else None
        for name, (f, exists) in result.reference_points(cap or float("inf")).items()
    }
    table = pd.DataFrame({"f": points}, dtype=float).rename_axis("point")
    report.table("reference_points", "Reference points (1/year; blank where none exists)", table)
    return {name: f for name, f in points.items() if f is not None}


def _catch_options(report: Report, result: Assessment, points: dict[str, float]) -> None:
    bases = {"no fishing": 0.0, "last year's F": float(np.asarray(result.mean_f)[-1]), **points}
    rows = {name: (f, *map(float, result.forecast(f))) for name, f in bases.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["f", "catch", "spawning_biomass"])
    year = result.data.years[-1] + 1
    title = f"Catch options for {year}, with the spawning biomass in {year + 1}"
    report.table("catch_options", title, table.rename_axis("basis"))


def report_retrospective(
    report: Report, result: Assessment, peels: int, **options: Any
) -> list[Assessment]:
    peels = min(peels, len(result.data.years) - LEAST_YEARS)
    if peels < 1:
        return []
    try:
        runs, rho = jf.assessment.retrospective(result, peels, **options)
    except (ValueError, jf.ConvergenceError) as error:
        doubt(f"There is no retrospective analysis, because every peel failed. {error}")
        return []
    table = pd.DataFrame({"mohns_rho": {name: float(value) for name, value in rho.items()}})
    title = f"Retrospective bias over {len(runs)} peel{'s' * (len(runs) > 1)}"
    report.table("retrospective", title, table.rename_axis("quantity"))
    return runs
