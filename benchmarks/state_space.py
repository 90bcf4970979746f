"""State-space fits, beside the times that SPiCT and SAM were recorded to take for the same fits.

Their data and records are read from ../shared/data. Those programs are not run here.
"""

import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxfish as jf
from benchmarks.measure import Agreement, at_most, in_seconds, once, row, timed, timed_in_turns
from benchmarks.simulated_stocks import aged_stock, production_stock
from jaxfish.assessment import Couplings, assess_state_space
from jaxfish.calibration import fit_state_space

DATA = Path(__file__).parents[2] / "shared" / "data"
BATCH = 200
Q1, Q3 = "IBTS_Q1_gam", "IBTS_Q3_gam"
NORTH_SEA_COD = Couplings(
    f_states=range(6),
    f_variance=[0, 1, 1, 1, 1, 1],
    catchability={Q1: [0, 1, 2, 3, 4, -1], Q3: [5, 6, 7, 8, -1, -1]},
    observation_variance={
        "catch": [0, 1, 2, 2, 2, 2],
        Q1: [3, 4, 4, 4, 4, -1],
        Q3: [5, 6, 6, 6, -1, -1],
    },
    catch_scale={year: [year] * 6 for year in range(1993, 2006)},
)


def against_record(case, fit, program, record, objective):
    """The record is of CPU time, which is the lesser of its two, against our time on the clock."""
    jax.clear_caches()
    with warnings.catch_warnings(action="ignore"):
        ours, start = timed(fit, 3), time.process_time()
        fit()
    cpu, ratio = time.process_time() - start, record["cpu_total"] / ours.seconds
    check = Agreement("objectives", abs(float(ours.result.log_likelihood) + objective), 1e-4)
    theirs = f"{program}, recorded, {in_seconds(record['cpu_total'])}"
    met, notes = ratio >= 1 and ours.first_seconds < 20, f"{cpu:.2g} CPU seconds"
    aim = "≥ 1×; first call < 20 s"
    times = in_seconds(ours.seconds), theirs, f"{ratio:.3g}× as fast"
    return row(case, *times, aim, met, notes, ours.first_seconds, check)


def spict_and_sam():
    if not DATA.is_dir():
        yield row("SPiCT and SAM", "", notes=f"skipped: {DATA} is absent")
        return
    records = pd.read_csv(DATA / "answers/spict/fits.csv", index_col=["variant", "stock"])
    for stock, record in records.loc["default"].iterrows():
        table = pd.read_csv(DATA / f"answers/spict/{stock}.csv")
        fit = partial(fit_state_space, jf.models.PellaTomlinson(), table["catch"], table["index"])
        yield against_record(stock, fit, "SPiCT", record, record["objective"])
    for stock in ("nscod", "nss_herring", "nea_cod"):
        answers, is_own = DATA / "answers/sam" / stock, stock == "nscod"
        data = jf.io.read_lowestoft(answers / "lowestoft" if is_own else DATA / stock)
        fit = partial(assess_state_space, data, couplings=NORTH_SEA_COD if is_own else None)
        record = pd.read_csv(answers / "fit.csv").iloc[0]
        yield against_record(stock, fit, "SAM", record, record["nll"])


def in_a_batch(case, fit, stocks):
    """Each further fit of a batch, against plain calls. `stocks` are pairs of data and a truth."""
    cases, truths = zip(*stocks, strict=True)
    batch = jax.tree.map(lambda *tables: np.stack(tables), *cases)
    together = timed(partial(jax.jit(jax.vmap(fit)), batch), 1)
    log_likelihood, converged, lower, upper = jax.device_get(together.result)
    fit(cases[0])
    apart = once(lambda: [fit(own)[0] for own in cases[:20]])
    each, alone = together.seconds / len(cases), apart.seconds / 20
    check = Agreement("likelihoods", abs(np.array(apart.result) - log_likelihood[:20]).max(), 1e-6)
    covered = np.mean((lower < truths) & (truths < upper))
    notes = f"{converged.mean():.1%} converge; {covered:.1%} of the last intervals hold the truth"
    times = in_seconds(each), f"plain calls, {in_seconds(alone)}", f"{alone / each:.3g}× as fast"
    case = f"each of {len(cases)} {case}"
    return row(case, *times, notes=notes, first=together.first_seconds, check=check)


def surveyed(seed, years=30, drift_back=0.0):
    data, spawning_biomass = aged_stock(seed, years, drift_back=drift_back)
    return data, spawning_biomass[-1]


def indexed(seed, years=40, **options):
    catch, biomass = production_stock(seed, years, **options)
    index = biomass[:, 0] * np.random.default_rng([seed, 1]).lognormal(0, 0.1, years)
    return (catch, index), biomass[-1, 0]


def production_fit(series, steps=16):
    fit = fit_state_space(jf.models.Schaefer(), *series, steps_per_year=steps, throw=False)
    return fit.log_likelihood, fit.converged, *(end[-2, 0] for end in fit.interval("biomass"))


def state_space_batches():
    couplings = assess_state_space(aged_stock(0).data, throw=False).couplings

    def assessment(data):
        found = assess_state_space(data, couplings=couplings, mean_f_ages=(2, 4), throw=False)
        ends = found.interval("spawning_biomass")
        return found.log_likelihood, found.converged, *(end[-1] for end in ends)

    yield in_a_batch("assessments", assessment, map(surveyed, range(BATCH)))
    yield in_a_batch("production fits", production_fit, map(indexed, range(BATCH)))
    wandering = map(partial(indexed, steps=2, wander=0.2), range(BATCH))
    case = "production fits of 2 steps a year, where F is a random walk"
    yield in_a_batch(case, partial(production_fit, steps=2), wandering)
    for case, fit, drawn in (
        ("an assessment", assessment, partial(surveyed, 0, drift_back=0.1)),
        ("a production fit", production_fit, partial(indexed, 0)),
    ):
        short, long = timed_in_turns(partial(fit, drawn(40)[0]), partial(fit, drawn(400)[0]))
        notes = f"{in_seconds(short.seconds)} and {in_seconds(long.seconds)}"
        ratio = long.seconds / short.seconds
        yield at_most(f"{case} of 400 years, over 40", ratio, 15, "×", notes, long.first_seconds)


GROUPS = [spict_and_sam, state_space_batches]
