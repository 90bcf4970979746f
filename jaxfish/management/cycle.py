"""One year of the closed loop, for a batch of replicates: fish and observe, assess, and decide.

Each step is a program of its own, so a new rule or assessment leaves the rest compiled.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfish.core.devices import vmap_over
from jaxfish.core.errors import Tree
from jaxfish.core.jit.programs import program
from jaxfish.ecosystem.by_age.dynamics import past_years
from jaxfish.ecosystem.by_age.stock import OperatingModel
from jaxfish.ecosystem.by_length.species import Species
from jaxfish.ecosystem.by_year import in_year
from jaxfish.ecosystem.random_keys import keys_for
from jaxfish.ecosystem.records import Year
from jaxfish.ecosystem.world import Ecosystem
from jaxfish.ecosystem.years import Sea, Start, own_start, step_year
from jaxfish.management.assess.emulator import Emulator, exact_sample
from jaxfish.management.assess.estimate import Assess, Estimate
from jaxfish.management.observe import Truth
from jaxfish.management.outcome import RESEARCH_CATCH, Trajectory
from jaxfish.management.rules import Situation
from jaxfish.management.scenario import Procedure, Scenario

WINDOW = 30  # years of data that an assessment sees, at most

_Observe: TypeAlias = Callable[[Truth, PRNGKeyArray], PyTree]


class Assessed(NamedTuple):
    """The stacked samples of the last years, and what was made of them."""

    history: PyTree
    estimate: Estimate


class Replicates(NamedTuple):
    """The closed loop on 1 January. Every array has a first axis of replicates."""

    keys: PRNGKeyArray
    sea: Sea
    quotas: dict[str, Array]
    assessments: dict[str, Assessed]  # for species without a past, empty before the pilot year


class _FishedYear(NamedTuple):
    """What a year of fishing leaves. `no_quota` is zero, for the species that nobody manages."""

    sea: Sea
    samples: dict[str, PyTree]
    records: dict[str, Trajectory]
    no_quota: Array


def start_replicates(
    scenario: Scenario,
    common: Start | None,
    key: PRNGKeyArray,
    first: Array,
    indices: Array,
    sharding: NamedSharding | None,
) -> Replicates:
    """The start of the pilot year. A stock with a past has been sampled all through it."""
    if common is not None:
        return _started(None, common, key, first, indices, sharding)
    now = _started(scenario.world, None, key, first, indices, sharding)
    assessments = {}
    for name, procedure in scenario.strategy.items():
        stock, state = scenario.world.species[name], cast(dict, now.sea)[name]
        history = _sampled_past(_observer(procedure), name, stock, now.keys, state, sharding)
        assessments[name] = _unassessed(procedure.assess, stock.ages, history, sharding)
    return now._replace(assessments=assessments)


def manage_year(
    scenario: Scenario, now: Replicates, year: Array, sharding: NamedSharding | None
) -> tuple[Replicates, dict[str, Trajectory]]:
    """Year 0 is a pilot year at the initial F. Without a past, its samples stand for one."""
    world, strategy = scenario.world, scenario.strategy
    surveys = {name: _observer(procedure) for name, procedure in strategy.items()}
    fished = _fish_and_observe(world, surveys, year, now.keys, now.sea, now.quotas, sharding)

    assessments, records = {}, dict(fished.records)
    for name, procedure in strategy.items():
        method, ages, sample = procedure.assess, world.species[name].ages, fished.samples[name]
        before = now.assessments.get(name) or _without_past(method, ages, sample, sharding)
        after = _assess(method, ages, year, world._is_by_age, before, sample, sharding)
        assessments[name] = after
        records[name] = records[name]._replace(estimated_biomass=before.estimate.biomass)
        if after.estimate.mean_f is not None:
            records[name] = records[name]._replace(estimated_f=after.estimate.mean_f)

    estimates = {name: own.estimate for name, own in assessments.items()}
    quotas = dict.fromkeys(now.quotas, fished.no_quota)
    for name, own in strategy.items():
        last = now.quotas[name]
        quotas[name] = _decide(own.decide, own.implement, name, year, estimates, last, sharding)
    return Replicates(now.keys, fished.sea, quotas, assessments), records


def zeros_shaped(shapes: Tree) -> Tree:
    """Zeros in place of what `jax.eval_shape` returned."""
    return jax.tree.map(lambda own: jnp.zeros(own.shape, own.dtype), shapes)


@program
def _started(
    world: Ecosystem | None,
    common: Start | None,
    key: PRNGKeyArray,
    first: Array,
    indices: Array,
    sharding: NamedSharding | None,
) -> Replicates:
    def one(index: Array) -> Replicates:
        own_key = jax.random.fold_in(key, first + index)
        start = common or own_start(cast(Ecosystem, world), 0, own_key)
        return Replicates(own_key, *start, {})

    return vmap_over(one, sharding)(indices)


def _observer(procedure: Procedure) -> _Observe | None:
    """None for an emulator, which sees the truth."""
    return None if isinstance(procedure.assess, Emulator) else procedure.observe


def _sample(
    observe: _Observe | None, stock: Species | OperatingModel, year: Year, key: PRNGKeyArray
) -> PyTree:
    truth = Truth(stock.ages, year.months, *year.end)
    return exact_sample(stock, truth, key) if observe is None else observe(truth, key)


@program
def _sampled_past(
    observe: _Observe | None,
    name: str,
    stock: OperatingModel,
    keys: PRNGKeyArray,
    states: PyTree,
    sharding: NamedSharding | None,
) -> PyTree:
    observe, stock = in_year((observe, stock), 0)

    def one(key: PRNGKeyArray, state: PyTree) -> PyTree:
        years = past_years(stock, state, WINDOW)
        own_keys = jax.random.split(keys_for(key, [f"{name} past"])[0], len(years.spawning_biomass))
        return jax.vmap(lambda year, key: _sample(observe, stock, year, key))(years, own_keys)

    return vmap_over(one, sharding)(keys, states)


@program
def _fish_and_observe(
    world: Ecosystem,
    surveys: dict[str, _Observe | None],
    year: Array,
    keys: PRNGKeyArray,
    sea: Sea,
    quotas: dict[str, Array],
    sharding: NamedSharding | None,
) -> _FishedYear:
    stocks, surveys = in_year((world.species, surveys), year)

    def one(key: PRNGKeyArray, sea: Sea, quotas: dict[str, Array]) -> _FishedYear:
        key = jax.random.fold_in(key, year.astype(jnp.int32))
        sea, years = step_year(world, sea, year, year, quotas, key)
        survey_keys = keys_for(key, [f"{name} survey" for name in surveys])
        samples = {
            name: _sample(observe, stocks[name], years[name], own_key)
            for (name, observe), own_key in zip(surveys.items(), survey_keys, strict=True)
        }
        records = {name: _record(own, years[name], quotas[name]) for name, own in stocks.items()}
        return _FishedYear(sea, samples, records, jnp.zeros_like(year))

    return vmap_over(one, sharding)(keys, sea, quotas)


@program
def _without_past(
    method: Assess, ages: range, sample: PyTree, sharding: NamedSharding | None
) -> Assessed:
    """Zeros in the shapes that `_assess` returns."""

    def blank(sample: PyTree) -> PyTree:
        return jax.tree.map(lambda new: jnp.zeros((WINDOW, *new.shape), new.dtype), sample)

    return _unassessed(method, ages, vmap_over(blank, sharding)(sample), sharding)


@program
def _unassessed(
    method: Assess, ages: range, history: PyTree, sharding: NamedSharding | None
) -> Assessed:
    """The history, with zeros in the shape of an estimate."""

    def one(history: PyTree) -> Assessed:
        estimate = jax.eval_shape(lambda own: in_year(method, 1)(own, ages, None), history)
        return Assessed(history, zeros_shaped(estimate))

    return vmap_over(one, sharding)(history)


@program
def _assess(
    method: Assess,
    ages: range,
    year: Array,
    has_past: bool,
    before: Assessed,
    sample: PyTree,
    sharding: NamedSharding | None,
) -> Assessed:
    method = in_year(method, year + 1)  # series go by the year of the quota

    def extended(past: Array, new: Array) -> Array:
        moved_on = jnp.concatenate([past[1:], new[None]])
        return moved_on if has_past else jnp.where(year == 0, new[None], moved_on)

    def one(before: Assessed, sample: PyTree) -> Assessed:
        history = jax.tree.map(extended, before.history, sample)
        return Assessed(history, method(history, ages, before.estimate))

    return vmap_over(one, sharding)(before, sample)


@program
def _decide(
    decide: Callable[[Situation], Array],
    implement: Callable[[Array, Situation], Array],
    name: str,
    year: Array,
    estimates: dict[str, Estimate],
    last_quota: Array,
    sharding: NamedSharding | None,
) -> Array:
    decide, implement = in_year((decide, implement), year + 1)

    def one(estimates: dict[str, Estimate], last_quota: Array) -> Array:
        now = Situation(estimates[name], estimates, last_quota, year)
        quota = jnp.asarray(implement(decide(now), now), year.dtype)
        if quota.shape != ():
            raise ValueError(
                f"The rule for {name} must return one number, not shape {quota.shape}."
            )
        return jnp.maximum(quota, RESEARCH_CATCH)

    return vmap_over(one, sharding)(estimates, last_quota)


def _record(stock: Species | OperatingModel, year: Year, quota: Array) -> Trajectory:
    months, unknown = year.months, jnp.full_like(quota, jnp.nan)
    census = stock.census_month - 1 if isinstance(stock, Species) else 0
    return Trajectory(
        biomass=months.biomass[census],
        spawning_biomass=year.spawning_biomass,
        local_biomass=months.local_biomass.mean(),
        catch=months.landings.sum(),
        discards=months.discards.sum(),
        quota=quota,
        estimated_biomass=unknown,
        estimated_f=unknown,
        numbers=months.numbers[census],
    )
