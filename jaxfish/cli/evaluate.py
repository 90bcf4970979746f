"""`jaxfish evaluate`"""

from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import jaxfish as jf
from jaxfish.cli import options as o
from jaxfish.cli.flags.stocks import Evaluate
from jaxfish.cli.report import Report, working
from jaxfish.cli.sections.comparison import report_cases, report_stocks
from jaxfish.core.memory import require_memory
from jaxfish.io.batches import run_experiment
from jaxfish.io.files import is_writer

_MOST_LINES = 7


def run(flags: Evaluate) -> None:
    with Report(flags.out, flags.as_json) as report:
        with working("Evaluating") as progress:
            plan = jf.io.read_experiment(flags.scenario)
            plan = plan._replace(replicates=flags.replicates or plan.replicates)
            size = len(plan.cases) * plan.replicates * plan.years
            require_memory(
                1500 * size, f"Keeping {size:,} simulated years", "use fewer replicates or cases"
            )
            outcomes = run_experiment(
                plan, flags.out and flags.out / "batches", progress, o.all_devices()
            )
        report.say(
            f"{plan.replicates} replicates of {plan.years} years for each case, on common random "
            "numbers.",
            replicates=plan.replicates,
            years=plan.years,
        )
        report_stocks(report, plan)
        short = len(plan.cases[0].levels) <= 4
        names = [
            ", ".join(case.levels.values()) if short else str(i + 1)
            for i, case in enumerate(plan.cases)
        ]
        named = dict(zip(names, outcomes, strict=True))
        report_cases(report, plan, named)
        report.file("trajectories.nc", partial(_save, names, outcomes))
        if report.draws:
            first = dict(list(named.items())[:_MOST_LINES])
            for species in outcomes[0].stocks:
                report.figure(f"{species}_trade_off", partial(jf.plot.trade_off, named, species))
                for field in ("biomass", "catch"):
                    report.figure(
                        f"{species}_{field}", partial(jf.plot.trajectories, first, species, field)
                    )
    if flags.out is not None and is_writer():
        for path in (flags.out / "batches").glob("????????????????-*.nc"):
            path.unlink()
        if not any((flags.out / "batches").iterdir()):
            (flags.out / "batches").rmdir()


def _save(names: list[str], outcomes: list, path: Path) -> None:
    cases = xr.DataArray(np.array(names), dims="case", name="case")
    jf.io.save_dataset(
        xr.concat([outcome.to_xarray() for outcome in outcomes], cases), path, "trajectories"
    )
