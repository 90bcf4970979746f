"""`jaxfish assess --method state-space`"""

from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxfish as jf
from jaxfish.assessment.state_space.result import StateSpaceAssessment
from jaxfish.cli import options as o
from jaxfish.cli.assess import MASSES, OF_THE_VPA, report_points, report_retrospective
from jaxfish.cli.flags.stocks import Assess
from jaxfish.cli.report import Report, working
from jaxfish.cli.sections.stochastic import check_flags, report_stochastic_points
from jaxfish.cli.state_space.diagnostics import report_refits, report_residuals
from jaxfish.io.couplings import read_couplings, write_couplings

_QUANTILES = {"": 0.5, "_lower": 0.025, "_upper": 0.975}


def run(flags: Assess) -> None:
    o.refuse_unused(flags, OF_THE_VPA, "is for the VPA, and not for --method state-space")
    check_flags(flags)
    dataset = jf.io.read_lowestoft(flags.path, survey=flags.survey)
    data = jf.assessment.StockData.from_xarray(dataset, all_surveys=True, plus_age=flags.plus_age)
    if not data.fleets and not data.biomass_fleets:
        raise ValueError(f"{flags.path} has no survey: pass --survey FILE.")
    couplings = None if flags.couplings is None else read_couplings(flags.couplings, data)
    ages = o.span("--mean-f-ages", flags.mean_f_ages)
    with Report.of(flags, "assessment.nc") as report, working("Assessing"):
        result = jf.assessment.assess_state_space(data, couplings=couplings, mean_f_ages=ages)
        low, high = result.mean_f_ages
        report.say(
            f"{result!r}: converged, log-likelihood {result.log_likelihood:.4f}. Mean F is over "
            f"ages {low}-{high}. {MASSES}",
            converged=result.converged,
            log_likelihood=result.log_likelihood,
            mean_f_ages=[low, high],
            fleets=data.fleets + data.biomass_fleets,
        )
        if result.couplings.catch_scale:
            report.say("The summary's catch is as reported. Catch options are of the true catch.")
        saved = result.to_xarray()
        report.file("assessment.nc", partial(jf.io.save_dataset, saved, kind="assessment"))
        if report.folder and not report.folder.is_input("couplings.toml"):  # or it is there already
            report.file("couplings.toml", partial(write_couplings, result.couplings, data.ages))
        names = [
            f"{name}{end}"
            for name in ("recruits", "spawning_biomass", "mean_f")
            for end in _QUANTILES
        ]
        summary = saved[[*names, "catch"]].to_dataframe()
        title, hidden = "Stock summary, with 95% intervals", ["recruits_lower", "recruits_upper"]
        report.table("summary", title, summary, last=10, hidden=hidden)
        report.table("estimates", "Parameters", result.to_dataframe(), last=0)
        points = report_points(report, result, flags.spawning_cap)
        points |= report_stochastic_points(report, saved, flags)
        _catch_options(report, result, points, int(saved["last_state_year"]), flags.seed)
        report_residuals(report, result, data.years, data.ages)
        runs = report_retrospective(report, result, flags.peels)
        report_refits(report, result, flags.refits, flags.seed)
        if report.draws:
            report.figure("summary", partial(jf.plot.stock_summary, result, runs))


def _catch_options(
    report: Report, result: StateSpaceAssessment, points: dict[str, float], year: int, seed: int
) -> None:
    last_f = float(np.asarray(result.mean_f)[year - 1 - result.data.years.start])
    bases = {"no fishing": 0.0, "last year's F": last_f, **points}
    draws = result.project(list(bases.values()), key=jax.random.key(seed))
    table = pd.DataFrame({"f": bases}).rename_axis("basis")
    for name, values in draws._asdict().items():
        for end, share in _QUANTILES.items():
            table[f"{name}{end}"] = np.quantile(np.asarray(values), share, axis=1)
    title = f"Catch options for {year}, with the spawning biomass in {year + 1}"
    report.table("catch_options", f"{title}: medians and 95% intervals", table)
