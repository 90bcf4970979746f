"""The diagnostics that both commands report."""

from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
import pandas as pd

import jaxfish as jf
from jaxfish.cli.report import Report

if TYPE_CHECKING:
    from jaxfish.assessment import StateSpaceAssessment
    from jaxfish.calibration import StateSpaceFit

_Result: TypeAlias = "StateSpaceAssessment | StateSpaceFit"


def report_residuals(
    report: Report, result: _Result, years: range, ages: range | None = None
) -> None:
    tables = {name: np.asarray(table) for name, table in result.one_step_residuals().items()}
    cells, summary = [], {}
    for number, (name, table) in enumerate(tables.items(), 1):
        by_age = pd.DataFrame(table, years, ages if table.ndim == 2 else [None])
        for age, column in by_age.items():
            cells += [(name, year, age, value) for year, value in column.dropna().items()]
        values, earlier = (pd.Series(own.to_numpy().ravel()) for own in (by_age, by_age.shift()))
        pairs = (values * earlier).count()
        summary[name] = {
            "count": values.count(),
            "mean": values.mean(),
            "sd": values.std(),
            "autocorrelation": values.corr(earlier) if pairs > 2 else np.nan,
        }
        if report.draws:
            draw = partial(jf.plot.one_step_residuals, result, name)
            report.figure(f"residuals_{name if ages is None else number}", draw)
    title = "One-step-ahead residuals (a right model gives about 0, 1 and 0)"
    by_series = pd.DataFrame.from_dict(summary, "index").rename_axis("series")
    report.table("residual_summary", title, by_series)
    every = pd.DataFrame(cells, columns=["series", "year", "age", "residual"])
    every = every.drop(columns="age") if ages is None else every
    report.table("residuals", "One-step-ahead residuals", every, last=0)


def report_refits(report: Report, result: _Result, count: int, seed: int) -> None:
    if count:
        found = jax.device_get(result.refits(key=jax.random.key(seed), count=count))
        table = pd.DataFrame(found._asdict(), pd.RangeIndex(1, count + 1, name="refit"))
        report.table("refits", "Refits from scattered starts (changes are in logarithms)", table)
