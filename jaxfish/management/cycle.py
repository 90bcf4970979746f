"""One year of the closed loop, for a batch of replicates: fish and observe, assess, and decide.

Each step is a program of its own, so a new rule or assessment leaves the rest compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfish.assessment.baranov import ratio
from jaxfish.core.devices import vmap_over
from jaxfish.core.jit.programs import program
from jaxfish.ecosystem.by_length.dynamics import Month, State, by_age, random_draws, step_year
from jaxfish.ecosystem.by_length.species import Ecosystem, Species
from jaxfish.ecosystem.random_keys import keys_for
from jaxfish.management.assess import Estimate
from jaxfish.management.observe import Truth
from jaxfish.management.outcome import Trajectory
from jaxfish.management.rules import Situation
from jaxfish.management.scenario import Scenario

_WINDOW = 30  # years of data that an assessment sees
_RESEARCH_CATCH = 1e-3  # a tonne, so that a VPA has catches at age when the fishery is closed
_NO_FISH = 1e-30  # keeps a mean weight finite, with its gradient, at an age that is empty


class Assessment(NamedTuple):
    """The stacked samples of the last years, and what was made of them."""

    history: PyTree
    estimate: Estimate


class Replicates(NamedTuple):
    """The closed loop on 1 January. Every array has a first axis of replicates."""

    keys: PRNGKeyArray
    sea: State
    quotas: dict[str, Array]
    assessments: dict[str, Assessment]  # empty before the pilot year


class _Season(NamedTuple):
    """What a year of fishing leaves. `no_quota` is zero, for the species that nobody manages."""

    sea: State
    samples: dict[str, PyTree]
    records: dict[str, Trajectory]
    no_quota: Array


@program
def start_replicates(
    sea: State,
    quotas: dict[str, Array],
    key: PRNGKeyArray,
    first: Array,
    indices: Array,
    sharding: NamedSharding | None,
) -> Replicates:
    def one(index: Array) -> Replicates:
        return Replicates(jax.random.fold_in(key, first + index), sea, quotas, {})

    return vmap_over(one, sharding)(indices)


def manage_year(
    scenario: Scenario, now: Replicates, year: Array, sharding: NamedSharding | None
) -> tuple[Replicates, dict[str, Trajectory]]:
    """Year 0 is a pilot year at the initial F, whose samples stand for all earlier years."""
    world, strategy = scenario.world, scenario.strategy
    surveys = {name: procedure.observe for name, procedure in strategy.items()}
    season = _fish_and_observe(world, surveys, year, now.keys, now.sea, now.quotas, sharding)

    assessments, records = {}, dict(season.records)
    for name, procedure in strategy.items():
        method, ages, sample = procedure.assess, world.species[name].ages, season.samples[name]
        before = now.assessments.get(name) or _blank_assessment(method, ages, sample, sharding)
        assessments[name] = after = _assess(method, ages, year, before, sample, sharding)
        records[name] = records[name]._replace(estimated_biomass=before.estimate.biomass)
        if after.estimate.mean_f is not None:
            records[name] = records[name]._replace(estimated_f=after.estimate.mean_f)

    estimates = {name: own.estimate for name, own in assessments.items()}
    quotas = dict.fromkeys(now.quotas, season.no_quota)
    for name, own in strategy.items():
        last = now.quotas[name]
        quotas[name] = _decide(own.decide, own.implement, name, year, estimates, last, sharding)
    return Replicates(now.keys, season.sea, quotas, assessments), records


@program
def _fish_and_observe(
    world: Ecosystem,
    surveys: dict[str, Callable],
    year: Array,
    keys: PRNGKeyArray,
    sea: State,
    quotas: dict[str, Array],
    sharding: NamedSharding | None,
) -> _Season:
    def one(key: PRNGKeyArray, sea: State, quotas: dict[str, Array]) -> _Season:
        key = jax.random.fold_in(key, year.astype(jnp.int32))
        sea, months = step_year(world, sea, year, quotas, random_draws(world, key))
        survey_keys = keys_for(key, [f"{name} survey" for name in surveys])
        samples = {
            name: observe(_truth(world.species[name], months[name], sea.numbers[name]), own_key)
            for (name, observe), own_key in zip(surveys.items(), survey_keys, strict=True)
        }
        records = {
            name: _record(species, months[name], quotas[name])
            for name, species in world.species.items()
        }
        return _Season(sea, samples, records, jnp.zeros_like(year))

    return vmap_over(one, sharding)(keys, sea, quotas)


@program
def _blank_assessment(
    method: Callable, ages: range, sample: PyTree, sharding: NamedSharding | None
) -> Assessment:
    """Zeros in the shapes that `_assess` returns."""

    def one(sample: PyTree) -> Assessment:
        history = jax.tree.map(lambda new: jnp.zeros((_WINDOW, *new.shape), new.dtype), sample)
        estimate = jax.eval_shape(lambda history: method(history, ages, None), history)
        return Assessment(history, jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), estimate))

    return vmap_over(one, sharding)(sample)


@program
def _assess(
    method: Callable,
    ages: range,
    year: Array,
    before: Assessment,
    sample: PyTree,
    sharding: NamedSharding | None,
) -> Assessment:
    def extended(past: Array, new: Array) -> Array:
        return jnp.where(year == 0, new[None], jnp.concatenate([past[1:], new[None]]))

    def one(before: Assessment, sample: PyTree) -> Assessment:
        history = jax.tree.map(extended, before.history, sample)
        return Assessment(history, method(history, ages, before.estimate))

    return vmap_over(one, sharding)(before, sample)


@program
def _decide(
    decide: Callable,
    implement: Callable,
    name: str,
    year: Array,
    estimates: dict[str, Estimate],
    last_quota: Array,
    sharding: NamedSharding | None,
) -> Array:
    def one(estimates: dict[str, Estimate], last_quota: Array) -> Array:
        now = Situation(estimates[name], estimates, last_quota, year)
        quota = jnp.asarray(implement(decide(now), now), year.dtype)
        if quota.shape != ():
            raise ValueError(
                f"The rule for {name} must return one number, not shape {quota.shape}."
            )
        return jnp.maximum(quota, _RESEARCH_CATCH)

    return vmap_over(one, sharding)(estimates, last_quota)


def _truth(species: Species, months: Month, numbers: Array) -> Truth:
    weight = species.weight(jnp.asarray(0))
    count, mass, mature = (
        by_age(numbers, w) for w in (jnp.ones_like(weight), weight, weight.at[0].set(0))
    )
    local = species.present(numbers.sum(axis=1), weight).biomass.sum()
    return Truth(
        species.ages,
        months,
        count,
        mass / (count + _NO_FISH),
        ratio(mature, mass + _NO_FISH),
        local,
    )


def _record(species: Species, months: Month, quota: Array) -> Trajectory:
    unknown = jnp.full_like(quota, jnp.nan)
    return Trajectory(
        biomass=months.biomass[species.census_month - 1],
        spawning_biomass=months.mature_biomass[species.spawning.month - 1],
        local_biomass=months.local_biomass.mean(),
        catch=months.landings.sum(),
        discards=months.discards.sum(),
        quota=quota,
        estimated_biomass=unknown,
        estimated_f=unknown,
        numbers=months.numbers[species.census_month - 1],
    )
