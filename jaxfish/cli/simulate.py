"""`jaxfish simulate`"""

import math
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxfish as jf
from jaxfish.cli import options as o
from jaxfish.cli.catalogue import BUILT_IN, command_name, load_model, with_settings
from jaxfish.cli.flags.control import Simulate
from jaxfish.cli.report import Report, working
from jaxfish.cli.sections.method import chosen_method, solved
from jaxfish.cli.solve import units_of
from jaxfish.control.grids.grid import resized
from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.policies.risk import require_limits_on_grid
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.labels import apart_from
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import unknown_name
from jaxfish.core.ranges import LOG_SD
from jaxfish.core.tables import labelled

_MOST_KEPT = 20_000_000  # numbers; past this only summaries are kept
_COLLAPSED = 0.025  # of an axis's length: the default limit


def run(flags: Simulate) -> None:
    LOG_SD.require("--observation-noise", flags.observation_noise)  # and not after the solve
    with Report.of(flags, "paths.nc", "risk.nc") as report:
        is_saved = flags.source.endswith(".nc") or Path(flags.source).is_file()
        problem, solution = _from_saved(flags) if is_saved else _from_model(flags)
        point, years = prepared(problem, solution.grid.ndim)[0], _years(solution, flags.years)
        limits = _limits(solution, flags.limit, point.structure.stops)
        x0, replicates = _starts(problem, solution, flags.start), flags.replicates
        if not point.is_random and flags.observation_noise is None:
            replicates = 1
            report.say("The model has no noise, so each start has one path. Try --set noise=0.1.")
        with working("Simulating"):
            paths = jf.simulate(
                problem,
                solution,
                x0,
                years=math.ceil(years),
                replicates=replicates,
                key=jax.random.key(flags.seed),
                step=flags.step,
                quotas=flags.quotas,
                observation_noise=flags.observation_noise,
                keep_paths=2 * x0.size * replicates * years <= _MOST_KEPT,
                devices=o.all_devices(),
            )
        _report_starts(report, paths, x0, limits)
        _report_long_term(report, paths, limits)
        report.file("paths.nc", lambda path: jf.io.save_dataset(paths.to_xarray(), path, "paths"))
        if report.draws:
            for name, _ in solution.labels.states + solution.labels.controls:
                report.figure(f"fan_{name}", partial(jf.plot.fan, paths, name))
            with working("Mapping the risk"):
                risk = _risk(problem, solution, limits, years)
            _save_risk(report, solution, risk)
            report.figure("risk", partial(jf.plot.risk, problem, risk, at=x0[0]))


def _from_saved(flags: Simulate) -> tuple[Problem, jf.Solution]:
    of_grids = flags.grid, flags.lower, flags.upper, flags.order, flags.accuracy
    if any(of_grids) or flags.horizon or flags.points:
        raise ValueError(
            "A saved solution brings its own grid and horizon: leave out those options."
        )
    solution = jf.io.load_solution(flags.source)
    return _model_of(solution, flags.model, flags.parameters, flags.settings), solution


def _from_model(flags: Simulate) -> tuple[Problem, jf.Solution]:
    problem = load_model(flags.source, flags.parameters, flags.settings)
    if not isinstance(problem, Problem):
        raise ValueError(f"{flags.source} has no feedback policy to simulate: use `jaxfish solve`.")
    nodes, scheme = chosen_method(problem, flags)
    with working("Solving"):
        return problem, solved(problem, nodes, flags.accuracy, scheme=scheme, horizon=flags.horizon)


def _risk(
    problem: Problem, solution: jf.Solution, limits: list[float], years: float
) -> GridFunction:
    """A risk is first order, so it goes on the model's own nodes where the solve had fewer."""
    grid, default = solution.grid, problem.default_grid()
    if solution.scheme._is_corrected and default is not None:
        grid = resized(grid, list(map(max, grid.shape, default.shape)))
    return jf.collapse_risk(problem, solution, grid, limits=limits, years=years)


def _model_of(
    solution: jf.Solution, name: str | None, parameters: Path | None, settings: list[str] | None
) -> Problem:
    saved = solution.labels.model
    if name is None and command_name(saved) not in BUILT_IN:
        raise ValueError(f"The solution is for {saved}: pass --model path/to/file.py:{saved}.")
    values = [f"{key}={np.asarray(value).tolist()}" for key, value in solution.parameters.items()]
    problem = load_model(name or command_name(saved), None, values)
    if type(problem).__name__ != saved:
        raise ValueError(f"The solution is for {saved}, not for {type(problem).__name__}.")
    if parameters is not None:
        problem = jf.io.load_parameters(problem, parameters)
    return with_settings(problem, settings)


def _starts(problem: Problem, solution: jf.Solution, given: list[str] | None) -> np.ndarray:
    if given:
        return np.array([o.numbers("--start", text, solution.grid.ndim) for text in given])
    stable = [s.state for s in jf.steady_states(problem, solution) if s.stable]
    if not stable:
        raise ValueError("The policy has no stable steady state to start from: pass --start.")
    return np.array(stable)


def _years(solution: jf.Solution, wanted: int) -> float:
    """The years that were asked for, or those left to the horizon if they are fewer."""
    if solution.schedule is None:
        return wanted
    left = np.asarray(solution.schedule.times)[-1] - solution.schedule.now.item()
    return min(wanted, left.item())


def _limits(solution: jf.Solution, given: list[str] | None, stops: bool) -> list[float]:
    names, grid = [name for name, _ in solution.labels.states], solution.grid
    chosen = {k: o.numbers("--limit", v, 1)[0] for k, v in o.pairs("--limit", given, names).items()}
    if unknown := chosen.keys() - names:
        raise unknown_name("stock", min(unknown), names)
    if chosen or stops:
        limits = [chosen.get(name, -np.inf) for name in names]
        require_limits_on_grid(grid, limits)
        return limits
    lower, upper = np.asarray(grid.lower), np.asarray(grid.upper)
    default = (lower + _COLLAPSED * (upper - lower)).tolist()
    return [
        -np.inf if axis in grid.periodic + grid.discrete else limit
        for axis, limit in enumerate(default)
    ]


def _report_starts(report: Report, paths: jf.Paths, x0: np.ndarray, limits: list[float]) -> None:
    labels, count = paths.labels, paths.present_value.shape[-1]
    stocks = [name for name, _ in labels.states]
    value = np.asarray(paths.present_value)
    collapsed = (np.asarray(paths.lowest_state) <= limits).any(axis=-1)
    if paths.stopped_at is not None:
        collapsed |= np.isfinite(np.asarray(paths.stopped_at))
    risk = collapsed.mean(axis=-1)
    called = apart_from(labels, "value", "value_error", "risk", "risk_error").states
    starts = pd.DataFrame(x0, columns=[name for name, _ in called]).assign(
        value=value.mean(axis=-1),
        value_error=value.std(axis=-1) / np.sqrt(count),
        risk=risk,
        risk_error=np.sqrt(risk * (1 - risk) / count),
    )
    named = {name: limit for name, limit in zip(stocks, limits, strict=True) if limit > -np.inf}
    places = [f"{name} {limit:g}" for name, limit in named.items()]
    if paths.stopped_at is not None:
        places.append("where the model stops")
    text = ", ".join(places)
    years = len(paths.time) - 1
    report.say(f"{count:,} × {years} years from each start. Collapse is at: {text}.", limits=named)
    report.table("starts", f"Present value and risk of collapse{units_of(labels)}", starts)


def _report_long_term(report: Report, paths: jf.Paths, limits: list[float]) -> None:
    names, rows = [name for name, _ in paths.labels.states + paths.labels.controls], []
    for basin in jf.long_term_states(paths, limits):
        shared = ", ".join(basin.collapsed) or "none", basin.share, basin.share_error
        means = np.append(basin.state_mean, basin.control_mean)
        sds = np.append(basin.state_sd, basin.control_sd)
        errors = np.append(basin.state_error, basin.control_error)
        rows += [(*shared, *own) for own in zip(names, means, sds, errors, strict=True)]
    columns = ["collapsed", "share", "share_error", "variable", "mean", "sd", "mean_error"]
    report.table("long_term_states", "Long-term states", pd.DataFrame(rows, columns=columns))


def _save_risk(report: Report, solution: jf.Solution, risk: jf.GridFunction) -> None:
    states = apart_from(solution.labels, "risk").states
    axes = {name: (axis, unit) for (name, unit), axis in zip(states, risk.grid.axes, strict=True)}
    dataset = labelled({"risk": (list(axes), risk.values, "1")}, axes)
    report.file("risk.nc", partial(jf.io.save_dataset, dataset, kind="risk"))
