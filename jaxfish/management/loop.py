"""The closed loop, over many years and replicates."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, PRNGKeyArray

from jaxfish.core import progress
from jaxfish.core.devices import (
    batch_indices,
    batch_length,
    concatenated,
    joined,
    map_batches,
    sharded_over,
    unsharded,
    workers,
)
from jaxfish.core.errors import fail_if, require_count
from jaxfish.core.jit.programs import program, runs_now
from jaxfish.core.jit.tracing import is_traced
from jaxfish.core.model import as_array, precision, with_arrays
from jaxfish.core.threads import in_threads
from jaxfish.ecosystem.years import Start, common_start
from jaxfish.management.checks.coherence import require_coherent
from jaxfish.management.checks.results import check_results
from jaxfish.management.checks.room import batch_that_fits
from jaxfish.management.cycle import Replicates, manage_year, start_replicates, zeros_shaped
from jaxfish.management.outcome import Outcome, Trajectory, outcome_in
from jaxfish.management.scenario import Scenario

Stocks = dict[str, Trajectory]

_LEAST_SHARED = 16  # replicates for each thread


class _Start(NamedTuple):
    """What all replicates begin from. `first` is the number of the first."""

    common: Start | None
    key: PRNGKeyArray
    first: Array


def evaluate(
    scenario: Scenario,
    *,
    years: int = 100,
    replicates: int = 100,
    key: PRNGKeyArray,
    first_replicate: int = 0,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Outcome:
    """Run a scenario in closed loop. Works under `jit`, `vmap` and `grad`.

    A replicate's random numbers depend only on `key` and its number, so scenarios share them.

    Args:
        scenario: the stocks, and how each is managed.
        years: how many to report. A pilot year at the initial F comes before them.
        replicates: how many to run.
        key: the source of all random numbers.
        first_replicate: the number of the first, so that a long run can be made in parts.
        batch_size: the replicates that a device or a thread runs at once. By default it suits the
            device and its memory.
        devices: to share the replicates among.

    Returns:
        Each species' series, by replicate and year.
    """
    scenario = with_arrays(scenario.checked(), precision(scenario))
    require_coherent(scenario)
    years, replicates = require_count("years", years), require_count("replicates", replicates)
    if not is_traced(first_replicate):
        require_count("first_replicate", first_replicate, 0)
    sharding = sharded_over(devices)
    batch_size = batch_that_fits(scenario, years, replicates, batch_size, sharding)
    start = _Start(common_start(scenario.world, 0), key, as_array(first_replicate, np.int32))
    run = scenario, start, years, replicates, batch_size, sharding
    found = _year_by_year(*run) if runs_now(scenario, start) and jax.process_count() == 1 else None
    stocks, finite = _as_one_program(*run) if found is None else found
    stocks = fail_if(
        stocks, ~finite, "A quota became NaN or infinite: check the rules and assessments."
    )
    check_results(scenario, stocks)
    return outcome_in(scenario.world, stocks)


def _precision(scenario: Scenario) -> np.dtype:
    """That which `evaluate` gave to all the numbers, though some may still be NumPy's."""
    return jnp.result_type(scenario.world.climate.mean)


def _year_by_year(
    scenario: Scenario,
    start: _Start,
    years: int,
    replicates: int,
    batch_size: int,
    sharding: NamedSharding | None,
) -> tuple[Stocks, np.bool_] | None:
    """A Python loop, so that years and batches compile nothing, and Ctrl-C stops it.

    None if a user's function turns out to close over a value that `grad` or `vmap` is tracing.
    """
    dtype = _precision(scenario)
    scenario, start = unsharded((scenario, start))
    threads = 1 if sharding else min(workers(None), max(replicates // _LEAST_SHARED, 1))
    indices = batch_indices(replicates, batch_length(replicates, batch_size, threads), sharding)
    batches = indices.reshape(-1, indices.shape[1] * (sharding.mesh.size if sharding else 1))

    def next_year(year: int, now: Replicates) -> tuple[Replicates, Stocks]:
        found = manage_year(scenario, now, as_array(year, dtype), sharding)
        return jax.block_until_ready(found) if threads > 1 else found

    parts = []
    with progress.task("Evaluating") as advance:
        for done in range(0, len(batches), threads):
            own = as_array(batches[done : done + threads], np.int32)
            each = [next_year(0, start_replicates(scenario, *start, b, sharding))[0] for b in own]
            if not runs_now(each):
                return None
            records = []
            for year in range(1, years + 1):
                # The first year compiles, and so runs in this thread.
                mapped = in_threads if year > 1 and len(each) > 1 else map
                results = list(mapped(functools.partial(next_year, year), each))
                each = [now for now, _ in results]
                records.append([record for _, record in results])
                # Waiting for the year before keeps the devices busy, and the progress true.
                jax.block_until_ready(records[-2:-1])
                note = f"year {year}, batch {done + len(own)} of {len(batches)}"
                advance((done + len(own) * year / years) / len(batches), note)
            parts += jax.tree.map(lambda *series: np.stack(series, axis=1), *records)
    stocks = jax.tree.map(lambda series: series[:replicates], concatenated(parts))
    finite = np.isfinite([[own.quota, own.biomass] for own in stocks.values()]).all()
    return jax.device_put(stocks), finite


@program
def _as_one_program(
    scenario: Scenario,
    start: _Start,
    years: int,
    replicates: int,
    batch_size: int,
    sharding: NamedSharding | None,
) -> tuple[Stocks, Array]:
    indices = batch_indices(replicates, batch_size, sharding)
    batches = map_batches(_scan_years, (scenario, start, years), indices, sharding)
    stocks = joined(batches, replicates)
    return stocks, jnp.isfinite(sum(jnp.sum(own.quota + own.biomass) for own in stocks.values()))


def _scan_years(run: tuple[Scenario, _Start, int], batch: Array) -> Stocks:
    scenario, start, years = run

    def step(now: Replicates, year: Array) -> tuple[Replicates, Stocks]:
        return manage_year(scenario, now, year, None)

    # The pilot year is in the scan, so that the cycle is compiled once. It needs blanks to fill.
    now = start_replicates(scenario, *start, batch, None)
    calendar = jnp.arange(years + 1, dtype=_precision(scenario))
    if not now.assessments:
        shapes = jax.eval_shape(step, now, calendar[0])[0].assessments
        now = now._replace(assessments=zeros_shaped(shapes))
    _, records = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), now, calendar)
    return jax.tree.map(lambda series: jnp.swapaxes(series[1:], 0, 1), records)
