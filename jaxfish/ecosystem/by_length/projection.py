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
from jaxfish.ecosystem.by_length.dynamics import Month, State, random_draws, step_year
from jaxfish.ecosystem.by_length.equilibrium import initial_state
from jaxfish.ecosystem.by_length.species import Ecosystem, require_consistent
from jaxfish.ecosystem.quantities import require_possible, yearly

_BLOCK = 50  # years to a call of the program: enough to hide the call, and cheap to overrun


def project(
    world: Ecosystem, quotas: Mapping[str, ArrayLike], *, years: int, key: PRNGKeyArray
) -> dict[str, Month]:
    """One replicate under given quotas, as years by months. Works under `jit`, `vmap` and `grad`.

    A quota is one number or one for each year, in thousand tonnes. The default is none.
    """
    dtype = precision(world)
    world, years = checked(world), require_count("years", years)
    if unknown := quotas.keys() - world.species.keys():
        raise unknown_name("species", min(unknown), world.species)
    series = {}
    for name in world.species:
        quota = yearly(f"The quota of {name}", quotas.get(name, 0), years, dtype)
        series[name] = fail_if(quota, ~(plain(quota) >= 0).all(), "A quota is negative or NaN.")
    start, _ = initial_state(world)
    if runs_now(world, series, key):
        return _in_blocks(world, start, years, series, key)
    return _project(world, start, as_array(np.arange(years), dtype), series, key)[1]


def checked(world: Ecosystem) -> Ecosystem:
    """The world with its numbers as arrays, if they are possible."""
    require_possible({**world.species, "climate": world.climate})
    require_consistent(world)
    return with_arrays(world, precision(world))


def _in_blocks(
    world: Ecosystem, state: State, years: int, quotas: dict[str, Array], key: PRNGKeyArray
) -> dict[str, Month]:
    """One program serves any number of years."""
    parts = []
    with progress.task("Projecting") as advance:
        for first in range(0, years, _BLOCK):
            block = np.arange(first, first + _BLOCK)
            given = jax.tree.map(functools.partial(_in_years, block), quotas)
            calendar = as_array(block, state.normal_years.dtype)
            state, months = _project(world, state, calendar, given, key)
            parts.append(jax.block_until_ready(months))
            done = min(first + _BLOCK, years)
            advance(done / years, f"year {done}")
    return jax.device_put(jax.tree.map(lambda series: series[:years], concatenated(parts)))


def _in_years(years: np.ndarray, series: Array) -> np.ndarray:
    return np.asarray(series).take(years, mode="clip")


@program
def _project(
    world: Ecosystem, state: State, years: Array, quotas: dict[str, Array], key: PRNGKeyArray
) -> tuple[State, dict[str, Month]]:
    def step(state: State, given: tuple[Array, dict[str, Array]]) -> tuple[State, dict[str, Month]]:
        year, quotas = given
        draws = random_draws(world, jax.random.fold_in(key, year.astype(jnp.int32)))
        return step_year(world, state, year, quotas, draws)

    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), state, (years, quotas))
