"""Stochastic reference points for North Sea saithe, whose tables are read from ../shared/data."""

import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxfish as jf
from benchmarks.baselines import eqsim
from benchmarks.measure import agreement, faster, row, timed_in_turns
from benchmarks.state_space import DATA
from jaxfish.core.normals import seed_of
from jaxfish.ecosystem.by_age.long_term import random_draws

KEY, F, BLIM, F_ERROR = jax.random.key(0), np.linspace(0, 1.2, 40), 106.0, (0.24, 0.42)
REPLICATES, YEARS, KEPT = 1000, 200, 50


def stochastic_points():
    case = "EqSim's scan: 40 Fs, 1,000 replicates of 200 years"
    if not DATA.is_dir():
        yield row(case, "", notes=f"skipped: {DATA} is absent")
        return
    stock = jf.ecosystem.operating_model(
        jf.io.read_assessment(DATA / "answers/eqsim_saithe"),
        mean_f_ages=(3, 6),
        biology_years=(2004, 2013),
        selection_years=(2004, 2013),
        recruitment=["ricker", "hockey-stick"],
    )

    def curves():
        error = dict(zip(("f_noise", "f_autocorrelation"), F_ERROR, strict=True))
        found = jf.ecosystem.stochastic_points(stock, blim=BLIM, key=KEY, f=F, **error)
        return found.catch, found.spawning_biomass, found.risk

    # NumPy is handed its random numbers, while ours are drawn in the time.
    in_year = partial(random_draws, stock, seed_of(KEY), jnp.arange(REPLICATES))
    draws = jax.device_get(jax.jit(jax.vmap(in_year))(jnp.arange(YEARS + 1)))
    scan = partial(eqsim.scan, stock, F, BLIM, *F_ERROR, draws, KEPT)
    ours, plain, threaded = timed_in_turns(curves, scan, partial(scan, os.cpu_count()), rounds=9)
    check = agreement("curves", ours.result, plain.result, 1e-8)
    yield faster(case, ours, "NumPy", plain, check, target=3)
    check = agreement("curves", ours.result, threaded.result, 1e-8)
    yield faster("the same", ours, "NumPy in a thread for each core", threaded, check)


GROUPS = (stochastic_points,)
