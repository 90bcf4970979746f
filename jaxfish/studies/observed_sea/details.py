"""What an outcome leaves out: weights, maturity, and the mass that is eaten."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.core.jit.programs import program
from jaxfish.ecosystem.projection import checked
from jaxfish.ecosystem.world import Ecosystem
from jaxfish.ecosystem.years import Sea, Start, common_start, step_year
from jaxfish.management import Outcome, Scenario
from jaxfish.studies.runs import SEED


class Details(NamedTuple):
    """Weight and maturity are of the year's end."""

    weight: Float[Array, "replicate year age"]
    maturity: Float[Array, "replicate year age"]
    eaten: Float[Array, "replicate year"]


def details_of(scenario: Scenario, outcome: Outcome) -> dict[str, Details]:
    """From a run of `Runs.closed_loop`, which its quotas and its random numbers repeat exactly."""
    world, quotas = checked(scenario.world), {k: own.quota for k, own in outcome.stocks.items()}
    return jax.device_get(_repeated(world, cast(Start, common_start(world, 0)), quotas))


@program
def _repeated(world: Ecosystem, start: Start, quotas: dict[str, Array]) -> dict[str, Details]:
    def replicate(number: Array, quotas: dict[str, Array]) -> dict[str, Details]:
        key = jax.random.fold_in(jax.random.key(SEED), number)

        def step(sea: Sea, given: tuple) -> tuple[Sea, dict[str, Details]]:
            year, quotas = given
            own_key = jax.random.fold_in(key, year.astype(jnp.int32))
            sea, years = step_year(world, sea, year, year, quotas, own_key)
            return sea, {
                k: Details(y.end.weight, y.end.maturity, y.eaten) for k, y in years.items()
            }

        quotas = jax.tree.map(jnp.append, start.quotas, quotas)  # the pilot year comes first
        series = next(iter(quotas.values()))
        _, found = jax.lax.scan(
            step, start.sea, (jnp.arange(len(series), dtype=series.dtype), quotas)
        )
        return jax.tree.map(lambda series: series[1:], found)

    return jax.vmap(replicate)(jnp.arange(len(next(iter(quotas.values())))), quotas)
