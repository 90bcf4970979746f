"""`jaxfish evaluate`"""

from collections.abc import Mapping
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
from jaxfish.io import Experiment
from jaxfish.io.batches import remove_batches, run_experiment
from jaxfish.io.scenarios import REPLICATES
from jaxfish.management import Outcome

_BYTES_PER_YEAR = 1500  # of one replicate of one case
_MOST_LEVELS_IN_NAME = 4  # with more factors, the cases are numbered


def run(flags: Evaluate) -> None:
    batches = flags.out and flags.out / "batches"
    with Report.of(flags, "trajectories.nc") as report:
        with working("Evaluating") as progress:
            plan = jf.io.read_experiment(flags.scenario)
            plan = plan._replace(replicates=flags.replicates or plan.replicates)
            REPLICATES.require("--replicates", plan.replicates)
            _require_room(plan)
            outcomes = run_experiment(plan, batches, progress, o.all_devices())
        report.say(
            f"{plan.replicates} replicates of {plan.years} years for each case, on common random "
            "numbers.",
            replicates=plan.replicates,
            years=plan.years,
        )
        named = dict(zip(_case_names(plan), outcomes, strict=True))
        report_stocks(report, plan)
        report_cases(report, plan, named)
        report.file("trajectories.nc", partial(_save, named))
        if report.draws:
            _draw(report, plan, named)
    if batches is not None:  # a finished run has no more to resume
        remove_batches(plan, batches, o.all_devices())


def _require_room(plan: Experiment) -> None:
    years = len(plan.cases) * plan.replicates * plan.years
    task = f"Keeping {years:,} simulated years"
    require_memory(_BYTES_PER_YEAR * years, task, "use fewer replicates or cases")


def _case_names(plan: Experiment) -> list[str]:
    if len(plan.cases[0].levels) > _MOST_LEVELS_IN_NAME:
        return [str(number + 1) for number in range(len(plan.cases))]
    return [", ".join(case.levels.values()) for case in plan.cases]


def _save(outcomes: Mapping[str, Outcome], path: Path) -> None:
    cases = xr.DataArray(np.array(list(outcomes)), dims="case", name="case")
    dataset = xr.concat([outcome.to_xarray() for outcome in outcomes.values()], cases)
    jf.io.save_dataset(dataset, path, "trajectories")


def _draw(report: Report, plan: Experiment, outcomes: Mapping[str, Outcome]) -> None:
    from jaxfish.plot.cases import case_trade_off, case_trajectories  # they load Matplotlib

    for species in next(iter(outcomes.values())).stocks:
        report.figure(f"{species}_trade_off", partial(case_trade_off, outcomes, species, plan.skip))
        for field in ("biomass", "catch", "quota"):
            draw = partial(case_trajectories, plan.cases, outcomes, species, field)
            report.figure(f"{species}_{field}", draw)
