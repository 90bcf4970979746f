"""`jaxfish solve`"""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

import jaxfish as jf
from jaxfish.cli import options as o
from jaxfish.cli.catalogue import MODEL_HELP, load_model
from jaxfish.cli.path import report_path
from jaxfish.cli.report import Report, working
from jaxfish.models.economics import BarentsSea


def command(
    model: Annotated[str, Argument(help=MODEL_HELP)],
    settings: o.Set = None,
    parameters: o.Parameters = None,
    grid: o.Nodes = None,
    lower: o.Lower = None,
    upper: o.Upper = None,
    scheme: o.SchemeName = "markov-chain",
    step: Annotated[float, Option(help="The semi-Lagrangian time step, in years.")] = 0.05,
    tol: Annotated[float, Option(help="The relative tolerance of the value.")] = 1e-6,
    max_steps: Annotated[int, Option(help="The most policies to try on a grid.")] = 300,
    precision: o.Precision = "float64",
    states: Annotated[
        Path | None, Option(metavar="FILE", help="Give quotas for these stocks.")
    ] = None,
    columns: o.Columns = None,
    units: o.Units = None,
    stock: o.Stock = None,
    decimal: o.Decimal = None,
    sheet: o.SheetName = None,
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Find the optimal quotas and the steady states of a model."""
    o.use_precision(precision)
    problem = load_model(model, parameters, settings)
    with Report(out, as_json) as report:
        if isinstance(problem, jf.PathProblem):
            if grid or lower or upper or states:
                raise ValueError(
                    f"{model} is solved along one path, so it takes no grid or states."
                )
            return report_path(report, problem)
        nodes = o.chosen_grid(problem, grid, lower, upper)
        own = None
        if states is not None:
            own = _own_states(
                problem, nodes, states, o.reading(columns, units, stock, decimal, sheet)
            )
        with working("Solving"):
            method = o.chosen_scheme(scheme, step)
            solution = jf.solve(
                problem, nodes, scheme=method, tol=tol, max_steps=max_steps, devices=o.all_devices()
            )
            report.file("solution.nc", partial(jf.io.save_solution, solution))
            rest = jf.steady_states(problem, solution)
        _describe(report, solution, rest)
        if own is not None:
            report.table(
                "quotas", f"Optimal quotas{units_of(solution.labels)}", _quotas(solution, own)
            )
        elif isinstance(problem, BarentsSea):
            _history(report, solution)
        at = rest[0].state if rest else None
        report.figure("value", partial(jf.plot.value, solution, at=at))
        report.figure(
            "phase_portrait", partial(jf.plot.phase_portrait, problem, solution, rest, at=at)
        )
        for name, _ in solution.labels.controls:
            report.figure(f"policy_{name}", partial(jf.plot.policy, solution, name, at=at))


def units_of(labels: Any) -> str:
    """The units of a table of states, controls and values, for its title."""
    names: dict[str, list[str]] = {}
    for name, unit in (*labels.states, *labels.controls, ("value", labels.value_unit)):
        names.setdefault(unit, []).append(name.replace("_", " "))
    parts = [f"{', '.join(group)}: {unit}" for unit, group in names.items() if unit]
    return f" ({'; '.join(parts)})" if parts else ""


def _own_states(problem: Any, grid: jf.Grid, path: Path, reading: dict[str, Any]) -> pd.DataFrame:
    wanted = problem.state_variables or [f"x{i + 1}" for i in range(grid.ndim)]
    table = jf.io.read_table(path, wanted, allow_negative=bool((grid.lower < 0).any()), **reading)
    off = (table < np.asarray(grid.lower)) | (table > np.asarray(grid.upper))
    off.iloc[:, list(grid.periodic)] = False
    for (row, name), _ in off.stack()[off.stack()].items():
        raise ValueError(
            f"{path}, {table.index.name} {row}: {name} is {table.at[row, name]:g}, outside "
            f"{grid!r}. State the file's --unit, or widen the grid with --upper."
        )
    return table


def _describe(report: Report, solution: jf.Solution, rest: list[jf.SteadyState]) -> None:
    labels = solution.labels
    report.say(
        f"{labels.model} on {solution.grid!r}: residual {solution.residual:.1e}.",
        model=labels.model,
        grid={
            "shape": solution.grid.shape,
            "lower": solution.grid.lower,
            "upper": solution.grid.upper,
        },
        converged=solution.converged,
        residual=solution.residual,
        parameters=solution.parameters,
    )
    names = [name for name, _ in labels.states + labels.controls]
    rows = [
        [
            *s.state.tolist(),
            *s.control.tolist(),
            float(solution.value(s.state, outside="clamp")),
            bool(s.stable),
        ]
        for s in rest
    ]
    table = pd.DataFrame(rows, columns=[*names, "value", "stable"])
    report.table("steady_states", f"Steady states{units_of(labels)}", table)


def _quotas(solution: jf.Solution, stocks: pd.DataFrame) -> pd.DataFrame:
    x, table = stocks.to_numpy(), stocks.copy()
    for j, (name, _) in enumerate(solution.labels.controls):
        table[f"optimal_{name}"] = np.asarray(solution.policy(x, outside="nan"))[:, j]
    table["value"] = np.asarray(solution.value(x, outside="nan"))
    table["grid_error"] = np.asarray(solution.grid_error(x, outside="nan"))
    return table


def _history(report: Report, solution: jf.Solution) -> None:
    history, stocks = jf.io.barents_sea_history(), [name for name, _ in solution.labels.states]
    if not set(stocks) <= set(history):
        return
    quotas, table = _quotas(solution, history[stocks]), history[stocks].astype(int)
    for name, _ in solution.labels.controls:
        table[f"optimal_{name}"] = quotas[f"optimal_{name}"].round(2)
        table[f"actual_{name}"] = history[name].astype(int)
        report.figure(f"history_{name}", partial(jf.plot.catches, solution, history, name))
    report.table("history", "Optimal and actual catch (thousand tonnes; data from ICES)", table)
    if quotas["value"].isna().any():
        report.say("Years whose stocks lie outside the grid have no optimal catch.")
