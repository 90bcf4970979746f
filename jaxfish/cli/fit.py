"""`jaxfish fit`"""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import jax
import numpy as np
import pandas as pd
from typer import Argument, Option

import jaxfish as jf
from jaxfish.cli import options as o
from jaxfish.cli.catalogue import MODEL_HELP, load_model
from jaxfish.cli.report import Report, working

_MOST_YEARS = 5000


def command(
    model: Annotated[str, Argument(help=MODEL_HELP)],
    file: Annotated[Path, Argument(help="Years, stocks and catches, as CSV, TSV or xlsx.")],
    method: Annotated[Literal["fiml", "least-squares", "diffusion"], Option()] = "fiml",
    free: Annotated[list[str] | None, Option(metavar="NAME", help="Fit only these.")] = None,
    fix: Annotated[list[str] | None, Option(metavar="NAME", help="Do not fit these.")] = None,
    positive: Annotated[
        list[str] | None, Option(metavar="NAME", help="Keep these above 0.")
    ] = None,
    bound: Annotated[
        list[str] | None, Option(metavar="NAME=LOW,HIGH", help="Bound a parameter.")
    ] = None,
    bootstrap: Annotated[int, Option(min=0, help="Replicates for 95% intervals.")] = 0,
    seed: o.Seed = 0,
    settings: o.Set = None,
    parameters: o.Parameters = None,
    columns: o.Columns = None,
    units: o.Units = None,
    stock: o.Stock = None,
    decimal: o.Decimal = None,
    sheet: o.SheetName = None,
    precision: o.Precision = "float64",
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Fit a model's growth to your stocks and catches."""
    o.use_precision(precision)
    problem = load_model(model, parameters, settings)
    if not (
        isinstance(problem, jf.ControlProblem)
        and problem.state_variables
        and problem.control_variables
    ):
        raise ValueError(
            f"{model} must be a ControlProblem with state_variables and control_variables."
        )
    stocks = [name for name, _ in problem.state_variables]
    wanted = problem.state_variables + problem.control_variables
    table = jf.io.read_table(file, wanted, **o.reading(columns, units, stock, decimal, sheet))
    if table.index.name != "year":
        raise ValueError(f"{file} has no year column: name it with --column year=HEADER.")
    if table.index[-1] - table.index[0] >= _MOST_YEARS:
        raise ValueError(
            f"{file} runs from {table.index[0]} to {table.index[-1]}; the limit is {_MOST_YEARS} "
            "years."
        )
    table = table.reindex(pd.RangeIndex(table.index[0], table.index[-1] + 1, name="year"))
    bounds = {k: o.numbers("--bound", v, 2) for k, v in o.pairs("--bound", bound).items()}
    with Report(out, as_json) as report, working("Fitting"):
        fit = jf.calibration.fit(
            problem,
            table[stocks],
            table.drop(columns=stocks),
            method="least_squares" if method == "least-squares" else method,
            free=_names(free) or None,
            fixed=_names(fix),
            positive=_names(positive),
            bounds={name: (low, high) for name, (low, high) in bounds.items()},
        )
        estimates, years = fit.to_dataframe(), table.index
        if bootstrap:
            draws = jf.calibration.bootstrap(fit, key=jax.random.key(seed), replicates=bootstrap)
            intervals = draws.interval()
            estimates[["lower_95", "upper_95"]] = np.array([intervals[name] for name in fit.names])
        residuals = pd.DataFrame(np.asarray(fit.residuals), years[:-1], stocks)
        used = len(residuals.dropna())
        report.say(
            f"{type(problem).__name__} by {method}, on {used} pairs of years in "
            f"{years[0]}-{years[-1]}: converged, log-likelihood {fit.log_likelihood:.4f}.",
            converged=fit.converged,
            log_likelihood=fit.log_likelihood,
            pairs_of_years=used,
        )
        if len(wanted) == 2 and (excess := (table.iloc[:, 1] > table.iloc[:, 0]).sum()):
            report.say(
                f"The catch exceeds the stock in {excess} years. If the stock is only its spawning "
                "part, the fitted growth is too high for the fishable whole."
            )
        report.table("estimates", "Estimates", estimates)
        report.table("residuals", "Residual growth (1/year)", residuals, last=0)
        report.file("parameters.json", partial(jf.io.save_parameters, fit.model))
        report.figure("residuals", partial(jf.plot.residuals, fit, years))
        for name in stocks:
            report.figure(f"fit_{name}", partial(jf.plot.fitted, fit, years, name))


def _names(given: list[str] | None) -> list[str]:
    return [name.strip().replace("-", "_") for text in given or () for name in text.split(",")]
