"""`jaxfish evaluate`"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import jaxfish as jf
from jaxfish.cli import options as o
from jaxfish.cli.flags.stocks import Evaluate
from jaxfish.cli.report import Report, working
from jaxfish.core.memory import require_memory
from jaxfish.io.batches import run_experiment
from jaxfish.io.files import is_writer

_SHOWN = ("mean_biomass", "mean_catch", "risk_1", "present_value")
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
        short = len(plan.cases[0].levels) <= 4
        names = [
            ", ".join(case.levels.values()) if short else str(i + 1)
            for i, case in enumerate(plan.cases)
        ]
        _tables(report, plan, names, outcomes)
        report.file("trajectories.nc", partial(_save, names, outcomes))
        if report.draws:
            named = dict(zip(names, outcomes, strict=True))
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


def _tables(report: Report, plan: jf.io.Experiment, names: list[str], outcomes: list) -> None:
    rows = [
        (name, measure, float(value), float(error))
        for name, outcome in zip(names, outcomes, strict=True)
        for measure, (value, error) in jf.management.performance(
            outcome, limits=plan.limits, discount=plan.discount, skip=plan.skip
        ).items()
    ]
    measures, index = (
        pd.DataFrame(rows, columns=["case", "measure", "value", "error"]),
        pd.Index(names, name="case"),
    )
    wide = pd.DataFrame(
        np.reshape(measures["value"], (len(names), -1)), index, measures["measure"].unique()
    )
    wide = wide[[column for column in wide if column.endswith(_SHOWN)]]
    title = (
        "Comparison (means in thousand tonnes; risk of SSB below its limit; value in million NOK)"
    )
    report.table(
        "comparison",
        title,
        wide.rename(columns=lambda c: c.replace("mean_", "").removesuffix("_1")),
    )
    report.table("measures", "All measures, with Monte Carlo standard errors", measures, last=0)
    report.table(
        "cases",
        "The levels of each case",
        pd.DataFrame([c.levels for c in plan.cases], index),
        last=0,
    )
    if len(plan.cases[0].levels) > 1 and len(plan.cases) > 1:
        effects = pd.concat(
            pd.DataFrame(jf.management.main_effects(plan.cases, wide[column])).assign(
                measure=column
            )
            for column in wide
        )
        report.table(
            "main_effects", "Main effects, with errors from the lack of fit", effects, last=0
        )


def _save(names: list[str], outcomes: list, path: Path) -> None:
    cases = xr.DataArray(np.array(names), dims="case", name="case")
    jf.io.save_dataset(
        xr.concat([outcome.to_xarray() for outcome in outcomes], cases), path, "trajectories"
    )
