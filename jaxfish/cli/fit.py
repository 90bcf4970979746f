"""`jaxfish fit`"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, TypedDict, cast

import jax
import numpy as np
import pandas as pd

import jaxfish as jf
from jaxfish.calibration.uncertainty import BOOTSTRAP_REPLICATES
from jaxfish.cli import options as o
from jaxfish.cli.catalogue import load_model
from jaxfish.cli.flags.control import Fit
from jaxfish.cli.report import Report, working
from jaxfish.core.errors import warn_user
from jaxfish.core.units import tonnes_in

_OF_STATE_SPACE = "prior", "timing", "steps_per_year", "peels", "refits"
WRITES = "parameters.json", "estimates.csv", "residuals.csv"
_MOST_YEARS = 5000
# A catch over its stock. A unit that is off by 1,000 leaves this range; no fishery does.
_LEAST_CATCH, _MOST_CATCH = 0.002, 50


class _Choices(TypedDict):
    free: list[str] | None
    fixed: list[str]
    positive: list[str]
    bounds: dict[str, tuple[float, float]]


def run(flags: Fit) -> None:
    o.refuse_unused(flags, _OF_STATE_SPACE, "needs --method state-space")
    if flags.bootstrap:
        BOOTSTRAP_REPLICATES.require("--bootstrap", flags.bootstrap)
    problem = load_model(flags.model, flags.parameters, flags.settings)
    if not (
        isinstance(problem, jf.ControlProblem)
        and problem.state_variables
        and problem.control_variables
    ):
        raise ValueError(
            f"{flags.model} must be a ControlProblem with state_variables and control_variables."
        )
    stocks = [name for name, _ in problem.state_variables]
    wanted = problem.state_variables + problem.control_variables
    table = read_years(flags, wanted, o.reading(flags, wanted))
    _check_sizes(table, wanted)
    chosen = choices(flags)
    with Report.of(flags, *WRITES) as report, working("Fitting"):
        fit = jf.calibration.fit(
            problem,
            table[stocks],
            table.drop(columns=stocks),
            method=cast(
                Literal["fiml", "least_squares", "diffusion"], flags.method.replace("-", "_")
            ),
            **chosen,
        )
        estimates, years = fit.to_dataframe(), table.index
        if flags.bootstrap:
            draws = jf.calibration.bootstrap(
                fit,
                key=jax.random.key(flags.seed),
                replicates=flags.bootstrap,
                devices=o.all_devices(),
            )
            intervals = draws.interval()
            estimates[["lower_95", "upper_95"]] = np.array([intervals[name] for name in fit.names])
        residuals = pd.DataFrame(np.asarray(fit.residuals), years[:-1], stocks)
        used = len(residuals.dropna())
        report.say(
            f"{type(problem).__name__} by {flags.method}, on {used} pairs of years in "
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
        if report.draws:
            report.figure("residuals", partial(jf.plot.residuals, fit, years))
            for name in stocks:
                report.figure(f"fit_{name}", partial(jf.plot.fitted, fit, years, name))


def read_years(flags: Fit, wanted: Sequence[jf.Variable], reading: dict[str, Any]) -> pd.DataFrame:
    """The file's table, with a row for every year, and one for each time of an index within one."""
    table = jf.io.read_table(flags.file, wanted, **reading)
    if table.index.name != "year":
        raise ValueError(f"{flags.file} has no year column: name it with --column year=HEADER.")
    if table.index[-1] - table.index[0] >= _MOST_YEARS:
        raise ValueError(
            f"{flags.file} runs from {table.index[0]} to {table.index[-1]}; the limit is "
            f"{_MOST_YEARS} years."
        )
    years = pd.RangeIndex(int(table.index[0]), int(table.index[-1]) + 1, name="year")
    return table.reindex(years.union(table.index))


def choices(flags: Fit) -> _Choices:
    """Which parameters are fitted and how, as the fits take that."""
    bounds = {k: o.numbers("--bound", v, 2) for k, v in o.pairs("--bound", flags.bound).items()}
    return {
        "free": _names(flags.free) or None,
        "fixed": _names(flags.fix),
        "positive": _names(flags.positive),
        "bounds": {name: (low, high) for name, (low, high) in bounds.items()},
    }


def _check_sizes(table: pd.DataFrame, variables: tuple[jf.Variable, ...]) -> None:
    """Each catch against its stock: a relative index or a wrong unit shows in their ratio."""
    units = dict(variables)
    for catch in (name for name in units if name.endswith("catch")):
        stock = catch.removesuffix("_catch") if len(units) > 2 else variables[0].name
        if stock == catch or stock not in units or not tonnes_in(units[stock]):
            continue
        ratios = table[catch] / table[stock]
        usual = ratios[ratios > 0].median()
        finding = f"{catch} is typically {usual:.4g} times {stock}"
        if usual > _MOST_CATCH:
            raise ValueError(
                f"{finding}, so that is a relative index and not a mass, or their units differ. "
                "Give each its unit with --unit NAME=UNIT."
            )
        if usual < _LEAST_CATCH:
            warn_user(f"{finding}: check that their units are right.", UserWarning)


def _names(given: list[str] | None) -> list[str]:
    return [name.strip().replace("-", "_") for text in given or () for name in text.split(",")]
