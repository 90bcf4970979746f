"""`jaxfish solve`"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxfish as jf
from jaxfish.cli import options as o
from jaxfish.cli.catalogue import load_model
from jaxfish.cli.flags.control import Solve
from jaxfish.cli.report import Report, working
from jaxfish.cli.sections.method import chosen_method, solved
from jaxfish.cli.sections.path import report_path
from jaxfish.control.grids.axis import axis_of
from jaxfish.control.hjb.accuracy.refinement import relative_errors
from jaxfish.control.hjb.solution import error_name
from jaxfish.control.problems.labels import Labels, apart_from
from jaxfish.control.problems.problem import Problem
from jaxfish.io.stored import load_draws
from jaxfish.models.economics import BarentsSea


def run(flags: Solve) -> None:
    problem = load_model(flags.model, flags.parameters, flags.settings)
    writes = ["solution.nc", "steady_states.csv", *["quotas.csv"] * (flags.states is not None)]
    with Report.of(flags, *writes) as report:
        if isinstance(problem, jf.PathProblem):
            _refuse_grid_options(flags)
            report_path(report, problem)
        else:
            _report_policy(report, problem, flags)


def _refuse_grid_options(flags: Solve) -> None:
    of_grids = flags.grid, flags.lower, flags.upper, flags.order, flags.accuracy
    if any(of_grids) or flags.states or flags.horizon:
        raise ValueError(
            f"{flags.model} is solved along one path: it takes no grid, states or horizon."
        )


def _report_policy(report: Report, problem: Problem, flags: Solve) -> None:
    nodes, scheme = chosen_method(problem, flags)
    # The files are read first, so that a mistake in one does not wait for the solve.
    stocks = None
    if flags.states is not None:
        stocks = _own_states(
            problem, nodes, flags.states, o.reading(flags, problem.state_variables)
        )
    draws = load_draws(problem, flags.parameters) if flags.parameters else None
    options: dict[str, Any] = {
        "scheme": scheme,
        "tol": flags.tol,
        "max_steps": flags.max_steps,
        "horizon": flags.horizon,
        "time_steps": flags.time_steps,
    }
    with working("Solving"):
        with report.loading_matplotlib():
            solution = solved(problem, nodes, flags.accuracy, **options)
        report.file("solution.nc", partial(jf.io.save_solution, solution))
        rest = jf.steady_states(problem, solution)
    _report_method(report, solution)
    _report_errors(report, solution)
    _report_steady_states(report, solution, rest)
    if stocks is not None:
        title = f"Optimal quotas{units_of(solution.labels)}"
        report.table("quotas", title, _quotas(solution, stocks))
    elif draws is not None and flags.replicates:
        from jaxfish.cli.state_space.quota import report_quota  # it loads all the fits

        report_quota(report, solution, draws, flags.replicates, devices=o.all_devices(), **options)
    elif isinstance(problem, BarentsSea) and solution.schedule is None:
        _report_history(report, solution)
    if report.draws:
        _draw(report, problem, solution, rest)


def _draw(
    report: Report, problem: Problem, solution: jf.Solution, rest: list[jf.SteadyState]
) -> None:
    """Past two states, all figures show the slice through the best steady state."""
    at = rest[0].state if rest else None
    report.figure("value", partial(jf.plot.value, solution, at=at))
    report.figure("phase_portrait", partial(jf.plot.phase_portrait, problem, solution, rest))
    for name, _ in solution.labels.controls:
        report.figure(f"policy_{name}", partial(jf.plot.policy, solution, name, at=at))


def units_of(labels: Labels) -> str:
    """The units of a table of states, controls and values, for its title."""
    names: dict[str, list[str]] = {}
    for name, unit in (*labels.states, *labels.controls, ("value", labels.value_unit)):
        names.setdefault(unit, []).append(name.replace("_", " "))
    parts = [f"{', '.join(group)}: {unit}" for unit, group in names.items() if unit]
    return f" ({'; '.join(parts)})" if parts else ""


def _own_states(
    problem: Problem, grid: jf.Grid, path: Path, reading: dict[str, Any]
) -> pd.DataFrame:
    wanted = problem.state_variables or [f"x{i + 1}" for i in range(grid.ndim)]
    table = jf.io.read_table(path, wanted, allow_negative=min(grid.lower.tolist()) < 0, **reading)
    off = (table < np.asarray(grid.lower)) | (table > np.asarray(grid.upper))
    off.iloc[:, list(grid.periodic)] = False
    for axis in grid.discrete:
        off.iloc[:, axis] = axis_of(grid, axis).is_off_nodes(table.iloc[:, axis].to_numpy(float))
    if off.any(axis=None):
        row, name = off.stack().idxmax()
        raise ValueError(
            f"{path}, {table.index.name} {row}: {name} is {table.at[row, name]:g}, outside "
            f"{grid!r}. State the file's --unit, or widen the grid with --upper."
        )
    return table


def _report_method(report: Report, solution: jf.Solution) -> None:
    labels, schedule = solution.labels, solution.schedule
    horizon = None if schedule is None else np.asarray(schedule.times)[-1].item()
    span = "" if horizon is None else f" for {horizon:g} years"
    order = getattr(solution.scheme, "order", None)
    span += ", at second order" if order == 2 else ""
    report.say(
        f"{labels.model} on {solution.grid!r}{span}: residual {solution.residual:.1e}.",
        order=order,
        horizon=horizon,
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


def _report_errors(report: Report, solution: jf.Solution) -> None:
    errors = relative_errors(solution)
    _, *controls = (
        f"{100 * share:.2g}% in {name.replace('_', ' ')}" for name, share in errors.items()
    )
    report.say(
        f"Away from the edges, the grid's error is up to {100 * errors['value']:.2g}% in the "
        f"value, and on average {', '.join(controls)}.",
        relative_errors=errors,
    )


def _report_steady_states(
    report: Report, solution: jf.Solution, rest: list[jf.SteadyState]
) -> None:
    labels, when = solution.labels, "" if solution.schedule is None else " at time 0"
    called = apart_from(labels, "value", "stable")
    names = [name for name, _ in called.states + called.controls]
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
    report.table("steady_states", f"Steady states{when}{units_of(labels)}", table)


def _quotas(solution: jf.Solution, stocks: pd.DataFrame) -> pd.DataFrame:
    x, labels = stocks.to_numpy(), apart_from(solution.labels, "value", "grid_error", "line")
    table = stocks.set_axis([name for name, _ in labels.states], axis=1)
    for j, (name, _) in enumerate(solution.labels.controls):
        table[f"optimal_{name}"] = np.asarray(solution.policy(x, outside="nan"))[:, j]
    table["value"] = np.asarray(solution.value(x, outside="nan"))
    table["grid_error"] = np.asarray(solution.grid_error(x, outside="nan"))
    assert solution.policy_error is not None
    errors = np.asarray(solution.policy_error(x, outside="nan"))
    for j, (name, _) in enumerate(labels.controls):
        table[error_name(name, labels)] = errors[:, j]
    return table


def _report_history(report: Report, solution: jf.Solution) -> None:
    history, stocks = jf.io.barents_sea_history(), [name for name, _ in solution.labels.states]
    if not set(stocks) <= set(history):
        return
    quotas, table = _quotas(solution, history[stocks]), history[stocks].astype(int)
    for name, _ in solution.labels.controls:
        table[f"optimal_{name}"] = quotas[f"optimal_{name}"].round(2)
        table[f"actual_{name}"] = history[name].astype(int)
        if report.draws:
            report.figure(f"history_{name}", partial(jf.plot.catches, solution, history, name))
    report.table("history", "Optimal and actual catch (thousand tonnes; data from ICES)", table)
    if quotas["value"].isna().any():
        report.say("Years whose stocks lie outside the grid have no optimal catch.")
