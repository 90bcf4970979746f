"""`jaxfish fit --method state-space`"""

import re
from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxfish as jf
from jaxfish.assessment.checks.doubts import doubt
from jaxfish.assessment.peels import LEAST_YEARS
from jaxfish.calibration.state_space.draws import draws_of
from jaxfish.calibration.state_space.preparing.reading import fished_stocks
from jaxfish.calibration.state_space.result import BY_YEAR, StateSpaceFit
from jaxfish.cli import options as o
from jaxfish.cli.catalogue import load_model
from jaxfish.cli.fit import WRITES, choices, read_years
from jaxfish.cli.flags.control import Fit
from jaxfish.cli.report import Report, working
from jaxfish.cli.state_space.diagnostics import report_refits, report_residuals
from jaxfish.control.problems.problem import Problem
from jaxfish.io.stored import save_fitted
from jaxfish.io.tables.indices import index_columns

_DRAWS = 200  # saved with the parameters: the most that `jaxfish solve --replicates` takes


def run(flags: Fit) -> None:
    o.refuse_unused(flags, ["bootstrap"], "is not for --method state-space, which has intervals")
    problem = load_model(flags.model, flags.parameters, flags.settings)
    if not isinstance(problem, Problem) or not problem.state_variables:
        raise ValueError(f"{flags.model} must be a fishery model with state_variables.")
    catches, indices = _read(flags, problem)
    timing = None if flags.timing is None else o.numbers("--timing", flags.timing)
    if timing is not None and len(timing) not in (1, indices.shape[1]):
        raise ValueError(f"--timing needs one number, or one for each of {', '.join(indices)}.")
    with Report.of(flags, *WRITES, "summary.csv") as report, working("Fitting"):
        fit = jf.calibration.fit_state_space(
            problem,
            catches,
            indices,
            timing=timing,
            priors=_priors(flags.prior),
            steps_per_year=flags.steps_per_year,
            **choices(flags),
        )
        report.say(
            f"{type(problem).__name__} as a state-space model, on "
            f"{', '.join([*catches, *indices])} in {fit.years[0]}-{fit.years[-2]}: converged, "
            f"log-likelihood {fit.log_likelihood:.4f}.",
            converged=fit.converged,
            log_likelihood=fit.log_likelihood,
            present_year=fit.present_year,
            indices=list(indices),
        )
        draws = draws_of(fit, jax.random.key(flags.seed), _DRAWS)
        report.file("parameters.json", partial(save_fitted, draws))
        report.table("estimates", "Estimates", fit.to_dataframe())
        _report_stocks(report, fit)
        report_residuals(report, fit, fit.years)
        _report_retrospective(report, fit, min(flags.peels, len(fit.years) - 1 - LEAST_YEARS))
        report_refits(report, fit, flags.refits, flags.seed)


def _read(flags: Fit, problem: Problem) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The catches and the indices. An effort gives one: the catch for each unit of it."""
    stocks, controls = problem.state_variables, problem.control_variables
    if controls and all(name.endswith("catch") for name, _ in controls):
        catches = list(controls)
    else:
        fished = [stocks[i] for i in fished_stocks(problem)]
        catches = [
            jf.Variable(f"{name}_catch" if stocks[1:] else "catch", unit) for name, unit in fished
        ]
    reading = o.reading(flags, catches)
    found = index_columns(flags.file, [name for name, _ in stocks], reading["columns"], flags.sheet)
    reading["columns"] |= found
    table = read_years(flags, [*catches, *map(jf.Variable, found)], reading)
    indices = {}
    for name in found:
        stock, is_effort, number = name.rpartition("effort")
        if not is_effort or not re.fullmatch(r"(_?\d+)?", number):
            indices[name] = table[name]
            continue
        caught = catches[0].name if len(catches) == 1 else f"{stock}catch"
        if caught not in table:
            raise ValueError(f"{name} gives an index only with {caught}, which the model lacks.")
        of_its_year = table[caught].reindex(table.index // 1).to_numpy()
        effort = table[name].where(table[name] > 0)
        index, is_whole_year = of_its_year / effort, table.index % 1 == 0
        # A whole year's catch per effort measures the year's mean stock, which is nearest to that
        # of mid-year. A model in years has only the stock of 1 January.
        if isinstance(problem, jf.ControlProblem) and index[~is_whole_year].isna().all():
            index = index[is_whole_year].rename(lambda year: year + 0.5)
        indices[f"{stock}catch_per_effort{number}"] = index
    return table.drop(columns=list(found)), pd.DataFrame(indices)


def _priors(given: list[str] | None) -> dict[str, tuple[float, float] | None]:
    priors: dict[str, tuple[float, float] | None] = {}
    for name, text in o.pairs("--prior", given).items():
        if text.lower() == "none":
            priors[name] = None
        else:
            median, sd = o.numbers("--prior", text, 2)
            priors[name] = median, sd
    return priors


def _report_stocks(report: Report, fit: StateSpaceFit) -> None:
    summary, year = fit.summary(), int(fit.present_year)
    units = dict(fit.model.state_variables)
    rows = {}
    for stock in fit.stocks:
        now = summary.loc[stock, year]
        for name in (name for name in now.index if name in fit.quantities and name != "catch"):
            unit = _unit_of(name, units[stock])
            rows[stock, name] = now[name], now[f"{name}_lower"], now[f"{name}_upper"], unit
    table = pd.DataFrame(rows, ["estimate", "lower", "upper", "unit"]).T.infer_objects()
    table = table.dropna(subset="estimate").rename_axis(["stock", "quantity"])
    title = f"The stock on 1 January {year} and its reference points, with 95% intervals"
    report.table("reference_points", title, table if fit.stocks[1:] else table.droplevel("stock"))
    report.table("summary", "The stock on 1 January of each year", summary, last=0)
    if not report.draws:
        return
    for stock in fit.stocks:
        suffix = f"_{stock}" if fit.stocks[1:] else ""
        report.figure(f"stock{suffix}", partial(jf.plot.fitted_stock, fit, stock))
        if summary.loc[stock, "relative_f"].notna().any():
            report.figure(f"kobe{suffix}", partial(jf.plot.kobe, fit, stock))


def _unit_of(quantity: str, stock_unit: str) -> str:
    if "relative" in quantity:
        return "1"
    if "f" in quantity.split("_"):
        return "1/year"
    is_yield = quantity.removeprefix("deterministic_") == "msy"
    return f"{stock_unit}/year" if stock_unit and is_yield else stock_unit


def _report_retrospective(report: Report, fit: StateSpaceFit, peels: int) -> None:
    if peels < 1:
        return
    try:
        runs, rho = fit.retrospective(peels)
    except jf.ConvergenceError as error:
        doubt(f"There is no retrospective analysis, because every peel failed. {error}")
        return
    rows = {name: np.asarray(rho[name]) for name in BY_YEAR if name in rho}
    table = pd.DataFrame(rows, fit.stocks if fit.stocks[1:] else ["mohns_rho"]).T
    title = f"Retrospective bias (Mohn's rho) over {len(runs)} peel{'s' * (len(runs) > 1)}"
    report.table("retrospective", title, table.rename_axis("quantity"))
