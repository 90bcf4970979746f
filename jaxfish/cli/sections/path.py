"""The part of `jaxfish solve` for problems with a free stopping time."""

from functools import partial

import numpy as np

import jaxfish as jf
from jaxfish.cli.report import Report, working

_DECIMALS = 8  # so that a stock that is exhausted shows as 0, and not as its rounding error


def report_path(report: Report, problem: jf.PathProblem) -> None:
    with working("Solving"):
        path = jf.solve_path(problem)
    dataset, labels = path.to_xarray(), path.labels
    if report.draws:
        for name, _ in labels.states + labels.controls:
            report.figure(name, partial(jf.plot.path, path, name))
    if isinstance(problem, jf.models.CarbonTax):
        tax = problem.tax(path)
        dataset["tax"] = ("time", np.asarray(tax.per_unit), {"units": "money/Gt CO2"})
        dataset["ad_valorem_tax"] = ("time", np.asarray(tax.ad_valorem), {"units": "1"})
        if report.draws:
            report.figure("pollution", partial(jf.plot.pollution, problem, path))
            report.figure("tax", partial(jf.plot.tax, problem, path))
    exhausted = [
        name for (name, _), gone in zip(labels.states, path.exhausted.tolist(), strict=True) if gone
    ]
    report.say(
        f"{labels.model} stops after {path.stop_time:.3f} years, with the value {path.value:.6g}. "
        f"Exhausted: {', '.join(exhausted) or 'nothing'}.",
        stop_time=path.stop_time,
        value=path.value,
        exhausted=exhausted,
    )
    table = dataset.to_dataframe()
    ends = table.iloc[[0, -1]].T.set_axis(["start", "stop"], axis=1).round(_DECIMALS)
    ends["unit"] = [dataset[name].attrs.get("units", "") for name in table]
    report.table("boundary_values", "Boundary values", ends.rename_axis("variable"))
    report.table("path", "The path", table, last=0)
    report.file("path.nc", partial(jf.io.save_dataset, dataset, kind="path"))
