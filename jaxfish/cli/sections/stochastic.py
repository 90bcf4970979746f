"""The stochastic reference points of `jaxfish assess`."""

import jax
import numpy as np
import pandas as pd
import xarray as xr

import jaxfish as jf
from jaxfish.assessment.given import least_spawning_biomass
from jaxfish.cli import options as o
from jaxfish.cli.flags.stocks import Assess
from jaxfish.cli.report import Report
from jaxfish.core.ranges import CORRELATION, LOG_SD

_OPTIONS = "trigger", "recruitment", "recruitment_years", "recent_years", "f_error"


def check_flags(flags: Assess) -> None:
    if not flags.stochastic and flags.blim is None:
        o.refuse_unused(flags, _OPTIONS, "needs --stochastic or --blim")
    # `stochastic_points` checks these too, but only after the assessment, and by its own names.
    noise, autocorrelation = o.numbers("--f-error", flags.f_error, 2)
    LOG_SD.require("The FCV of --f-error", noise)
    CORRELATION.require("The FPHI of --f-error", autocorrelation)


def report_stochastic_points(report: Report, tables: xr.Dataset, flags: Assess) -> dict[str, float]:
    """Report the points if they were asked for, and return those that exist."""
    if not flags.stochastic and flags.blim is None:
        return {}
    recent = o.span("--recent-years", flags.recent_years)
    stock = jf.ecosystem.operating_model(
        tables,
        biology_years=recent,
        selection_years=recent,
        recruitment=[name.strip() for name in flags.recruitment.split(",")],
        recruitment_years=o.span("--recruitment-years", flags.recruitment_years),
        seed=flags.seed,
        unit="kt",  # which leaves all masses as the files have them
    )
    blim = least_spawning_biomass(stock.past) if flags.blim is None else flags.blim
    noise, autocorrelation = o.numbers("--f-error", flags.f_error, 2)
    found = jf.ecosystem.stochastic_points(
        stock,
        blim=blim,
        key=jax.random.key(flags.seed),
        trigger=flags.trigger,
        f_noise=noise,
        f_autocorrelation=autocorrelation,
        devices=o.all_devices(),
    )
    curves, points = found.to_dataframe(), {k: float(f) for k, f in found.points().items()}
    table = pd.DataFrame({"f": points}).rename_axis("point")
    for name in curves:
        table[name] = np.interp(table["f"], curves.index, curves[name])
    title = "Stochastic reference points, with the median catch and SSB, and the risk of SSB < Blim"
    report.table("stochastic_points", title, table)
    report.table("long_term", "The long term at each mean F", curves, last=0)
    shares = stock.recruitment.shares()
    best = ", ".join(f"{name} in {share:.0%}" for name, share in shares.items())
    report.say(
        f"Blim is {blim:,.6g}{', the lowest SSB seen' * (flags.blim is None)}. The recruitment "
        f"curve that fitted best was {best} of the resamples.",
        blim=blim,
        recruitment_curves=shares,
    )
    if points["Fmsy"] > points["Fp.05"]:
        report.say("Fmsy is above Fp.05, to which ICES would lower it.")
    return {name: f for name, f in points.items() if not np.isnan(f)}
