"""What `jaxfish solve` adds for a state-space fit: the present quota, with an interval."""

from typing import Any

import numpy as np
import pandas as pd

import jaxfish as jf
from jaxfish.calibration.state_space.draws import Draws
from jaxfish.calibration.state_space.result import ERRORS
from jaxfish.calibration.uncertainty import quotas_of_draws
from jaxfish.cli.report import Report
from jaxfish.core.errors import warn_user


def report_quota(
    report: Report, solution: jf.Solution, draws: Draws, count: int, **options: Any
) -> None:
    first = {name: values[:count] for name, values in draws.parameters.items()}
    chosen = draws._replace(parameters=first, stocks=draws.stocks[:count])
    found = quotas_of_draws(chosen, None, solution.grid, 0.95, **options)
    labels, year, stock = solution.labels, int(draws.year), np.asarray(draws.stock)
    spread = np.exp(ERRORS * np.log(np.asarray(draws.stocks)).std(axis=0))
    of_stocks = stock, stock / spread, stock * spread
    columns = map(np.append, of_stocks, (found.quota, found.lower, found.upper))
    names, units = zip(*labels.states, *labels.controls, strict=True)
    table = pd.DataFrame(dict(zip(("estimate", "lower", "upper"), columns, strict=True)), names)
    title = f"The stock on 1 January {year} and its optimal quota, with 95% intervals"
    report.table("quota", title, table.assign(unit=units).rename_axis("quantity"))
    for name, unit in labels.controls:
        is_rate = any(unit == f"{own.unit}/year" for own in labels.states)
        if is_rate and table.at[name, "estimate"] > stock.max():
            warn_user(
                f"The optimal {name} is a rate that would take the whole stock within a year, so "
                "it lasts only briefly and is no yearly quota. The model's economics favour such "
                "pulses: --set a price that falls with the catch, or a lower limit on the catch.",
                UserWarning,
            )
