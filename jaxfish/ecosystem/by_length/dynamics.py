"""The simulator: a month of deaths and growth, and a year of months (Hagen et al. 1995, 2.1)."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfish.assessment.baranov import ratio
from jaxfish.core.normals import autocorrelated
from jaxfish.ecosystem.by_length.fates import Fates, fates_of
from jaxfish.ecosystem.by_length.groups import Fish
from jaxfish.ecosystem.by_length.predation import Present
from jaxfish.ecosystem.by_length.species import Species
from jaxfish.ecosystem.random_keys import keys_for
from jaxfish.ecosystem.records import Month, NewYear, Year
from jaxfish.ecosystem.world import Ecosystem

_NO_FISH = 1e-30  # keeps a mean weight finite, with its gradient, at an age that is empty


class State(NamedTuple):
    """The start of a month.

    `cohort_strength` is the mean size of the last year classes, the newest first, as a share of
    the maximum recruitment. `deviation` is the last recruits' noise, as a standard normal.
    """

    fish: dict[str, Fish]
    cohort_strength: dict[str, Float[Array, " year"]]
    deviation: dict[str, Array]
    normal_years: Array  # since the last extreme one


class Draws(NamedTuple):
    """One year's random numbers: a uniform for the extreme year, and a normal for each species."""

    extreme: Array
    recruitment: dict[str, Array]


class Records(NamedTuple):
    """Each species' month, and the biomass of it that was eaten."""

    months: dict[str, Month]
    eaten: dict[str, Array]


def random_draws(world: Ecosystem, key: PRNGKeyArray) -> Draws:
    """In float32, so that a key gives the same numbers in either precision."""
    keys = keys_for(key, ["extreme year", *world.species])
    normals = jax.vmap(lambda own: jax.random.normal(own, (), jnp.float32))(keys[1:])
    by_species = dict(zip(world.species, normals, strict=True))
    return Draws(jax.random.uniform(keys[0], (), jnp.float32), by_species)


def step_year(
    world: Ecosystem,
    coming: Ecosystem,
    state: State,
    year: Array,
    quotas: Mapping[str, Array],
    draws: Draws,
) -> tuple[State, dict[str, Year]]:
    """From one 1 January to the next, whose events follow the parameters of `coming`."""
    extreme = world.climate.is_extreme(state.normal_years, draws.extreme)
    deviation = {
        name: autocorrelated(
            state.deviation[name],
            species.recruitment.autocorrelation,
            draws.recruitment[name].astype(year.dtype),
        )
        for name, species in world.species.items()
    }
    step = partial(step_month, world, coming, year, quotas, extreme)
    state, records = jax.lax.scan(step, state._replace(deviation=deviation), jnp.arange(12))
    years = {
        name: Year(
            records.months[name],
            records.months[name].mature_biomass[species.spawning.month - 1],
            records.eaten[name].sum(),
            new_year(coming.species[name], state.fish[name]),
        )
        for name, species in world.species.items()
    }
    return state._replace(normal_years=jnp.where(extreme, 0, state.normal_years + 1)), years


def step_month(
    world: Ecosystem,
    coming: Ecosystem,
    year: Array,
    quotas: Mapping[str, Array],
    extreme: Array,
    state: State,
    month: Array,
) -> tuple[State, Records]:
    state, (records, eaten) = _die_and_grow(world, state, year, month, quotas)
    fish = {}
    for name, species in world.species.items():
        later, entering = coming.species[name], species.recruitment.month
        recruitment = (later if entering == 1 else species).recruitment
        strength = state.cohort_strength[name][_entering_cohort(species)]
        recruits = recruitment.number(strength, extreme, state.deviation[name])
        fish[name] = turn_of_month(species, later, state.fish[name], recruits, month)
        enters = (month + 1) % 12 == entering - 1
        records[name] = records[name]._replace(recruits=jnp.where(enters, recruits, 0))
    return state._replace(fish=fish), Records(records, eaten)


def _entering_cohort(species: Species) -> int:
    """The place in `cohort_strength` of the year class that recruits next."""
    lag = species.first_age - (species.recruitment.month == 1)
    # The newest year class is last year's until the fish have spawned.
    return lag - (1 < species.recruitment.month <= species.spawning.month)


def _die_and_grow(
    world: Ecosystem, state: State, year: Array, month: Array, quotas: Mapping[str, Array]
) -> tuple[State, Records]:
    climate = world.climate
    sized = {name: state.fish[name].sized(own) for name, own in world.species.items()}
    anomaly = climate.anomaly(year + month.astype(year.dtype) / 12)
    weight = {name: species.weight(month) for name, species in sized.items()}
    pooled = {name: state.fish[name].pooled() for name in sized}
    sea = {name: species.present(pooled[name], weight[name]) for name, species in sized.items()}
    temperature = climate.mean + climate.season[month] + anomaly
    fullness, pressure = _predation(sized, sea, month, temperature)

    survivors, strength, records = {}, {}, Records({}, {})
    for name, species in sized.items():
        fish, biomass = state.fish[name], pooled[name] * weight[name]
        fates = fates_of(species, fish, biomass, pressure[name], quotas[name], month)
        gain = species.growth._gain(species.lengths, month, biomass.sum(), anomaly, fullness[name])
        survivors[name] = fish.grown(species.lengths, fates.survived, gain)
        strength[name] = _spawn(
            species, state.cohort_strength[name], biomass[1].sum(), sea, anomaly, month
        )
        records.months[name] = _record(fish, weight[name], biomass, sea[name], fates)
        records.eaten[name] = jnp.sum(fates.eaten * biomass)
    return state._replace(fish=survivors, cohort_strength=strength), records


def _predation(
    sized: dict[str, Species], sea: dict[str, Present], month: Array, temperature: Array
) -> tuple[dict[str, Array | float], dict[str, Array]]:
    """Each species' stomach fullness, and the consumption of it over its biomass."""
    fullness: dict[str, Array | float] = dict.fromkeys(sea, 1.0)
    pressure = {name: jnp.zeros_like(own.numbers) for name, own in sea.items()}
    for name, species in sized.items():
        if species.diet is not None:
            weight = species.growth.weight(species.lengths)
            fullness[name], eats = species.diet.feed(sea[name], weight, sea, month, temperature)
            pressure |= {prey: pressure[prey] + eats[prey] for prey in eats}
    return fullness, pressure


def _spawn(
    species: Species,
    strength: Array,
    spawners: Array,
    sea: dict[str, Present],
    anomaly: Array,
    month: Array,
) -> Array:
    """The cohort strengths, with a new year class in front if this is the spawning month."""
    rival = sea.get(species.recruitment.rival)
    rival_biomass = 0.0 if rival is None else rival.biomass.sum()
    new = species.recruitment.promise(spawners, anomaly, rival_biomass)
    return jnp.where(month == species.spawning.month - 1, jnp.append(new, strength[:-1]), strength)


def _record(fish: Fish, weight: Array, biomass: Array, present: Present, fates: Fates) -> Month:
    return Month(
        numbers=fish.by_age(jnp.ones_like(weight)),
        biomass=biomass.sum(),
        mature_biomass=biomass[1].sum(),
        local_biomass=present.biomass.sum(),
        spawning_deaths=fish.by_age(fates.spawned),
        eaten=fish.by_age(fates.eaten),
        fished=fish.by_age(fates.fished),
        other_deaths=fish.by_age(fates.other),
        recruits=jnp.zeros((), weight.dtype),
        reported=fish.by_age(fates.reported),
        reported_mass=fish.by_age(fates.reported * weight),
        landings=jnp.sum(fates.landed * biomass),
        discards=jnp.sum(fates.discarded * biomass),
    )


def new_year(species: Species, fish: Fish) -> NewYear:
    species = fish.sized(species)
    weight = species.weight(jnp.asarray(0))
    count, mass, mature = map(fish.by_age, (jnp.ones_like(weight), weight, weight.at[0].set(0)))
    local = species.present(fish.pooled(), weight).biomass.sum()
    return NewYear(count, mass / (count + _NO_FISH), ratio(mature, mass + _NO_FISH), local)


def turn_of_month(
    species: Species, coming: Species, fish: Fish, recruits: Array, month: Array
) -> Fish:
    """Ageing, recruitment and maturation, in that order, where they fall at the month's end."""
    entering, maturing = species.recruitment.month, species.spawning.maturation_month

    def events(following: int, fish: Fish) -> Fish:
        then = coming if following == 1 else species
        if following == 1:
            fish = fish.aged()
        if following == entering:
            fish = fish.recruited(then, recruits)
        return fish.matured(then) if following == maturing else fish

    busy = sorted({1, entering, maturing})
    # By the month that ends: the branch for the one that follows, or 0 if nothing happens then.
    branch = jnp.array([busy.index(m) + 1 if m in busy else 0 for m in (*range(2, 13), 1)])[month]
    return jax.lax.switch(branch, [partial(events, following) for following in (0, *busy)], fish)
