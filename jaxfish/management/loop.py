"""The closed loop: each year observe, assess, decide and implement, and then let the sea run."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxfish.assessment.baranov import ratio
from jaxfish.core.devices import joined, over_batches, sharded_over
from jaxfish.core.errors import fail_if, require_count
from jaxfish.core.memory import require_memory
from jaxfish.core.model import precision, with_arrays
from jaxfish.ecosystem.by_length.dynamics import (
    Month,
    State,
    by_age,
    initial_state,
    keyed,
    luck,
    step_year,
)
from jaxfish.ecosystem.by_length.species import Species
from jaxfish.management.observe import Truth
from jaxfish.management.outcome import Outcome, Trajectory
from jaxfish.management.rules import Situation
from jaxfish.management.scenario import Scenario

_WINDOW = 30  # years of data that an assessment sees
_RESEARCH_CATCH = 1e-3  # a tonne, so that a VPA has catches at age when the fishery is closed


def evaluate(
    scenario: Scenario,
    *,
    years: int = 100,
    replicates: int = 100,
    key: PRNGKeyArray,
    first_replicate: int = 0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Outcome:
    """Run a scenario in closed loop. Works under `jit`, `vmap` and `grad`.

    A replicate's luck depends only on `key` and its number, so scenarios share their random
    numbers, and a long run can be made in parts with `first_replicate`.
    """
    scenario = with_arrays(scenario.checked(), precision(scenario))
    years, replicates = require_count("years", years), require_count("replicates", replicates)
    default = 50 if jax.default_backend() == "cpu" else 4096
    batch_size = require_count("batch_size", default if batch_size is None else batch_size)
    width = sum(len(species.ages) + 8 for species in scenario.world.species.values())
    what = f"Evaluating {replicates:,} replicates of {years:,} years"
    require_memory(24 * width * years * replicates, what, "use fewer of either")
    first = jnp.asarray(first_replicate, jnp.int32)
    stocks = _evaluate(scenario, key, first, years, replicates, batch_size, sharded_over(devices))
    broken = ~jnp.isfinite(sum(jnp.sum(own.quota + own.biomass) for own in stocks.values()))
    stocks = fail_if(
        stocks, broken, "A quota became NaN or infinite: check the rules and assessments."
    )
    return Outcome(
        stocks, tuple(sorted((name, own.first_age) for name, own in scenario.world.species.items()))
    )


@eqx.filter_jit
def _evaluate(
    scenario: Scenario,
    key: Array,
    first: Array,
    years: int,
    replicates: int,
    batch_size: int,
    sharding: Any,
) -> dict[str, Trajectory]:
    start, catches = initial_state(scenario.world)
    # Any overfishing went on in the past too, within the catch that shaped the initial state.
    fisheries = {name: own.fishery for name, own in scenario.world.species.items()}
    pilot = {
        name: catches[name] / jnp.sum(f.share * (1 + f.overfishing))
        for name, f in fisheries.items()
    }

    def replicate(number: Array) -> dict[str, Trajectory]:
        return _replicate(scenario, start, pilot, jax.random.fold_in(key, first + number), years)

    return joined(over_batches(jax.vmap(replicate), replicates, batch_size, sharding), replicates)


def _replicate(
    scenario: Scenario, start: State, pilot: Any, key: Array, years: int
) -> dict[str, Trajectory]:
    """A pilot year at the initial F comes first, and its samples stand for all earlier years."""
    world, strategy = scenario.world, scenario.strategy

    def live(state: State, quotas: dict[str, Array]) -> Any:
        own_key = jax.random.fold_in(key, state.year.astype(int))
        state, months = step_year(world, state, quotas, luck(world, own_key))
        samples = {
            name: procedure.observe(
                _truth(world.species[name], months[name], state.numbers[name]),
                keyed(own_key, f"{name} survey"),
            )
            for name, procedure in strategy.items()
        }
        return state, months, samples

    def assess(history: Any, previous: Any) -> Any:
        return {
            name: procedure.assess(history[name], world.species[name].ages, previous.get(name))
            for name, procedure in strategy.items()
        }

    def year(carry: Any, _: None) -> Any:
        state, history, estimates, quotas = carry
        following, months, samples = live(state, quotas)
        history = jax.tree.map(
            lambda past, new: jnp.where(
                state.year == 0, new[None], jnp.concatenate([past[1:], new[None]])
            ),
            history,
            samples,
        )
        newer, next_quotas = (
            assess(history, estimates),
            dict.fromkeys(quotas, jnp.zeros_like(state.year)),
        )
        for name, procedure in strategy.items():
            now = Situation(newer[name], newer, quotas[name], state.year)
            quota = jnp.asarray(procedure.implement(procedure.decide(now), now), state.year.dtype)
            if quota.shape != ():
                raise ValueError(
                    f"The rule for {name} must return one number, not shape {quota.shape}."
                )
            next_quotas[name] = jnp.maximum(quota, _RESEARCH_CATCH)
        record = {
            name: _trajectory(own, months[name], quotas[name], estimates.get(name), newer.get(name))
            for name, own in world.species.items()
        }
        return (following, history, newer, next_quotas), record

    samples = jax.eval_shape(live, start, pilot)[2]
    history = jax.tree.map(lambda s: jnp.zeros((_WINDOW, *s.shape), s.dtype), samples)
    nothing = jax.tree.map(
        lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(assess, history, {})
    )
    first = start, history, nothing, pilot
    _, records = jax.lax.scan(jax.checkpoint(year, prevent_cse=False), first, length=years + 1)
    return jax.tree.map(lambda record: record[1:], records)


def _truth(species: Species, months: Month, numbers: Array) -> Truth:
    weight = species.weight(jnp.asarray(0))
    count, mass, mature = (
        by_age(numbers, w) for w in (jnp.ones_like(weight), weight, weight.at[0].set(0))
    )
    local = species.present(numbers.sum(axis=1), weight).biomass.sum()
    return Truth(
        species.ages, months, count, mass / (count + 1e-30), ratio(mature, mass + 1e-30), local
    )


def _trajectory(
    species: Species, months: Month, quota: Array, before: Any, after: Any
) -> Trajectory:
    unknown = jnp.full_like(quota, jnp.nan)
    return Trajectory(
        biomass=months.biomass[species.census_month - 1],
        spawning_biomass=months.mature_biomass[species.spawning.month - 1],
        local_biomass=months.local_biomass.mean(),
        catch=months.landings.sum(),
        discards=months.discards.sum(),
        quota=quota,
        estimated_biomass=unknown if before is None else before.biomass,
        estimated_f=unknown if after is None or after.mean_f is None else after.mean_f,
        numbers=months.numbers[species.census_month - 1],
    )
