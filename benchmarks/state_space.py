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


def in_a_batch(case, fit, cases):
    """Each further fit of a batch, against plain calls one after another."""
    batch = jax.tree.map(lambda *tables: np.stack(tables), *cases)
    together = timed(partial(jax.jit(jax.vmap(fit)), batch), 1)
    fit(cases[0])
    apart = once(lambda: [fit(own) for own in cases[:20]])
    each, alone = together.seconds / len(cases), apart.seconds / 20
    gap = abs(np.array(apart.result) - together.result[:20]).max()
    times = in_seconds(each), f"plain calls, {in_seconds(alone)}", f"{alone / each:.3g}× as fast"
    check = Agreement("log-likelihoods", gap, 1e-6)
    return row(f"each of {len(cases)} {case}", *times, first=together.first_seconds, check=check)


def catch_and_index(seed, years=40):
    catch, biomass = production_stock(seed, years)
    return catch, biomass[:, 0] * np.random.default_rng([seed, 1]).lognormal(0, 0.1, years)


def production_fit(series):
    return fit_state_space(jf.models.Schaefer(), *series, throw=False).log_likelihood


def state_space_batches():
    couplings = assess_state_space(aged_stock(0).data, throw=False).couplings

    def assessment(data):
        result = assess_state_space(data, couplings=couplings, mean_f_ages=(2, 4), throw=False)
        return result.log_likelihood

    yield in_a_batch("assessments", assessment, [aged_stock(seed).data for seed in range(BATCH)])
    yield in_a_batch("production fits", production_fit, list(map(catch_and_index, range(BATCH))))
    for case, fit, drawn in (
        ("an assessment", assessment, lambda years: aged_stock(0, years, drift_back=0.1).data),
        ("a production fit", production_fit, partial(catch_and_index, 0)),
    ):
        short, long = timed_in_turns(partial(fit, drawn(40)), partial(fit, drawn(400)))
        notes = f"{in_seconds(short.seconds)} and {in_seconds(long.seconds)}"
        ratio = long.seconds / short.seconds
        yield at_most(f"{case} of 400 years, over 40", ratio, 15, "×", notes, long.first_seconds)


GROUPS = [spict_and_sam, state_space_batches]
