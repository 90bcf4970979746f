"""The sea under given quotas, with no manager."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxfish.core import progress
from jaxfish.core.devices import concatenated
from jaxfish.core.errors import fail_if, plain, require_count, unknown_name
from jaxfish.core.jit.programs import program, runs_now
from jaxfish.core.model import as_array, precision, with_arrays
from jaxfish.ecosystem.quantities import yearly
from jaxfish.ecosystem.records import Month
from jaxfish.ecosystem.world import Ecosystem, require_possible_world
from jaxfish.ecosystem.years import Sea, Start, common_start, own_start, step_year

_BLOCK = 50  # years to a call of the program: enough to hide the call, and cheap to overrun


def project(
    world: Ecosystem, quotas: Mapping[str, ArrayLike], *, years: int, key: PRNGKeyArray
) -> dict[str, Month]:
    """Run one replicate under given quotas, with no manager. Works under `jit`, `vmap` and `grad`.

    To replay history, give the species their `fishery.f` or `fishery.catch` and
    `recruitment.given` as series `ByYear`.

    Args:
        world: the stocks and their climate.
        quotas: by species, one number or `(years,)`, in thousand tonnes. One that is left out is 0.
        years: how many to run.
        key: the source of all random numbers.

    Returns:
        A `Month` for each species, whose fields have the leading axes `(years, 12)`.
    """
    dtype = precision(world)
    world, years = checked(world), require_count("years", years)
    if unknown := quotas.keys() - world.species.keys():
        raise unknown_name("species", min(unknown), world.species)
    series = {}
    for name in world.species:
        quota = yearly(f"The quota of {name}", quotas.get(name, 0), years, dtype)
        series[name] = fail_if(quota, ~(plain(quota) >= 0).all(), "A quota is negative or NaN.")
    start = (common_start(world, 1) or _drawn_start(world, key)).sea
    if runs_now(world, series, key):
        return _in_blocks(world, start, years, series, key)
    return _project(world, start, as_array(np.arange(years), dtype), series, key)[1]


def checked(world: Ecosystem) -> Ecosystem:
    """The world with its numbers as arrays, if they are possible."""
    require_possible_world(world)
    return with_arrays(world, precision(world))


@program
def _drawn_start(world: Ecosystem, key: PRNGKeyArray) -> Start:
    return own_start(world, 1, key)


def _in_blocks(
    world: Ecosystem, sea: Sea, years: int, quotas: dict[str, Array], key: PRNGKeyArray
) -> dict[str, Month]:
    """One program serves any number of years."""
    parts = []
    with progress.task("Projecting") as advance:
        for first in range(0, years, _BLOCK):
            block = np.arange(first, first + _BLOCK)
            given = jax.tree.map(functools.partial(_in_years, block), quotas)
            calendar = as_array(block, precision(world))
            sea, months = _project(world, sea, calendar, given, key)
            parts.append(jax.block_until_ready(months))
            done = min(first + _BLOCK, years)
            advance(done / years, f"year {done}")
    return jax.device_put(jax.tree.map(lambda series: series[:years], concatenated(parts)))


def _in_years(years: np.ndarray, series: Array) -> np.ndarray:
    return np.asarray(series).take(years, mode="clip")


@program
def _project(
    world: Ecosystem, sea: Sea, elapsed: Array, quotas: dict[str, Array], key: PRNGKeyArray
) -> tuple[Sea, dict[str, Month]]:
    def step(sea: Sea, given: tuple[Array, dict[str, Array]]) -> tuple[Sea, dict[str, Month]]:
        elapsed, quotas = given
        own_key = jax.random.fold_in(key, elapsed.astype(jnp.int32))
        sea, years = step_year(world, sea, elapsed + 1, elapsed, quotas, own_key)
        return sea, {name: year.months for name, year in years.items()}

    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), sea, (elapsed, quotas))
