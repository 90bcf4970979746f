"""The simulator: a month of deaths and growth, and a year of months (Hagen et al. 1995, 2.1)."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfish.assessment.baranov import aged
from jaxfish.core.xla.reductions import sum_over
from jaxfish.ecosystem.by_length.growth import grown
from jaxfish.ecosystem.by_length.predation import Present, share_eaten
from jaxfish.ecosystem.by_length.species import Ecosystem, Species
from jaxfish.ecosystem.random_keys import keys_for


class State(NamedTuple):
    """The start of a month.

    `cohort_strength` is the mean size of the last year classes, the newest first, as a share of
    the maximum recruitment.
    """

    numbers: dict[str, Float[Array, "2 age length"]]
    cohort_strength: dict[str, Float[Array, " year"]]
    normal_years: Array  # since the last extreme one


class Draws(NamedTuple):
    """One year's random numbers: a uniform for the extreme year, and a normal for each species."""

    extreme: Array
    recruitment: dict[str, Array]


class Month(NamedTuple):
    """One species in one month. Fields by age are numbers, but for `reported_mass`."""

    numbers: Float[Array, "... age"]
    biomass: Float[Array, "..."]
    mature_biomass: Float[Array, "..."]
    local_biomass: Float[Array, "..."]
    spawning_deaths: Float[Array, "... age"]
    eaten: Float[Array, "... age"]
    fished: Float[Array, "... age"]
    other_deaths: Float[Array, "... age"]
    recruits: Float[Array, "..."]  # who enter at the month's end
    reported: Float[Array, "... age"]
    reported_mass: Float[Array, "... age"]
    landings: Float[Array, "..."]
    discards: Float[Array, "..."]


class _Fates(NamedTuple):
    """The share of each group that each cause kills in a month, and what is seen of the catch."""

    spawned: Float[Array, "2 length"]
    eaten: Float[Array, "2 length"]
    fished: Float[Array, "2 length"]
    other: Float[Array, "2 length"]
    survived: Float[Array, "2 length"]
    landed: Float[Array, "2 length"]
    discarded: Float[Array, "2 length"]
    reported: Float[Array, "2 length"]


def random_draws(world: Ecosystem, key: PRNGKeyArray) -> Draws:
    """In float32, so that a key gives the same numbers in either precision."""
    keys = keys_for(key, ["extreme year", *world.species])
    normals = jax.vmap(lambda own: jax.random.normal(own, (), jnp.float32))(keys[1:])
    by_species = dict(zip(world.species, normals, strict=True))
    return Draws(jax.random.uniform(keys[0], (), jnp.float32), by_species)


def step_year(
    world: Ecosystem, state: State, year: Array, quotas: Mapping[str, Array], draws: Draws
) -> tuple[State, dict[str, Month]]:
    """From one 1 January to the next, with each species' twelve months."""
    extreme = world.climate.is_extreme(state.normal_years, draws.extreme)

    def step(state: State, month: Array) -> tuple[State, dict[str, Month]]:
        state, records = _step_month(world, state, year, month, quotas)
        numbers = {}
        for name, species in world.species.items():
            strength = state.cohort_strength[name][_entering_cohort(species)]
            draw = draws.recruitment[name].astype(year.dtype)
            recruits = species.recruitment.number(strength, extreme, draw)
            numbers[name] = turn_of_month(species, state.numbers[name], recruits, month)
            enters = (month + 1) % 12 == species.recruitment.month - 1
            records[name] = records[name]._replace(recruits=jnp.where(enters, recruits, 0))
        return state._replace(numbers=numbers), records

    state, months = jax.lax.scan(step, state, jnp.arange(12))
    return state._replace(normal_years=jnp.where(extreme, 0, state.normal_years + 1)), months


def _entering_cohort(species: Species) -> int:
    """The place in `cohort_strength` of the year class that recruits next."""
    lag = species.first_age - (species.recruitment.month == 1)
    # The newest year class is last year's until the fish have spawned.
    return lag - (1 < species.recruitment.month <= species.spawning.month)


def _step_month(
    world: Ecosystem, state: State, year: Array, month: Array, quotas: Mapping[str, Array]
) -> tuple[State, dict[str, Month]]:
    everyone, climate = world.species, world.climate
    anomaly = climate.anomaly(year + month.astype(year.dtype) / 12)
    weight = {name: species.weight(month) for name, species in everyone.items()}
    pooled = {name: sum_over(state.numbers[name], 1) for name in everyone}
    sea = {name: species.present(pooled[name], weight[name]) for name, species in everyone.items()}
    temperature = climate.mean + climate.season[month] + anomaly
    fullness, pressure = _predation(world, sea, month, temperature)

    numbers, strength, records = {}, {}, {}
    for name, species in everyone.items():
        fish, biomass = state.numbers[name], pooled[name] * weight[name]
        fates = _fates(species, biomass, pressure[name], quotas[name], month)
        advance = species.growth.advance(
            species.lengths, month, biomass.sum(), anomaly, fullness[name]
        )
        numbers[name] = grown(fish * fates.survived[:, None, :], advance)
        strength[name] = _spawn(
            species, state.cohort_strength[name], biomass[1].sum(), sea, anomaly, month
        )
        records[name] = _record(fish, weight[name], biomass, sea[name], fates)
    return state._replace(numbers=numbers, cohort_strength=strength), records


def _predation(
    world: Ecosystem, sea: dict[str, Present], month: Array, temperature: Array
) -> tuple[dict[str, Array | float], dict[str, Array]]:
    """Each species' stomach fullness, and the consumption of it over its biomass."""
    fullness: dict[str, Array | float] = dict.fromkeys(sea, 1.0)
    pressure = {name: jnp.zeros_like(own.numbers) for name, own in sea.items()}
    for name, species in world.species.items():
        if species.diet is not None:
            weight = species.growth.weight(species.lengths)
            fullness[name], eats = species.diet.feed(sea[name], weight, sea, month, temperature)
            pressure |= {prey: pressure[prey] + eats[prey] for prey in eats}
    return fullness, pressure


def _fates(species: Species, biomass: Array, pressure: Array, quota: Array, month: Array) -> _Fates:
    """Each cause takes its share of what the one before has left (eq. 4)."""
    spawned = jnp.broadcast_to(species.spawning.deaths(month), biomass.shape)
    eaten = (1 - spawned) * share_eaten(pressure * species.in_area())
    left = 1 - spawned - eaten
    take = species.fishery.take(species.lengths, left * biomass, quota, month)
    fished, landed, reported = (left * share for share in take)
    other = (left - fished) * -jnp.expm1(-species.mortality() / 12)[None, :]
    # `fished - landed` would not be zero where it should, once XLA fuses it with their products.
    discarded = fished * (1 - species.fishery.kept(species.lengths))
    return _Fates(spawned, eaten, fished, other, left - fished - other, landed, discarded, reported)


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


def _record(fish: Array, weight: Array, biomass: Array, present: Present, fates: _Fates) -> Month:
    return Month(
        numbers=by_age(fish, jnp.ones_like(weight)),
        biomass=biomass.sum(),
        mature_biomass=biomass[1].sum(),
        local_biomass=present.biomass.sum(),
        spawning_deaths=by_age(fish, fates.spawned),
        eaten=by_age(fish, fates.eaten),
        fished=by_age(fish, fates.fished),
        other_deaths=by_age(fish, fates.other),
        recruits=jnp.zeros((), fish.dtype),
        reported=by_age(fish, fates.reported),
        reported_mass=by_age(fish, fates.reported * weight),
        landings=jnp.sum(fates.landed * biomass),
        discards=jnp.sum(fates.discarded * biomass),
    )


def by_age(numbers: Float[Array, "2 age length"], share: Float[Array, "2 length"]) -> Array:
    return jnp.sum(numbers[0] * share[0][None] + numbers[1] * share[1][None], axis=1)


def turn_of_month(species: Species, numbers: Array, recruits: Array, month: Array) -> Array:
    """Ageing, recruitment and maturation, in that order, where they fall at the month's end."""
    entering, maturing = species.recruitment.month, species.spawning.maturation_month

    def events(following: int, numbers: Array) -> Array:
        if following == 1:
            numbers = aged(numbers, 0.0, axis=1)
        if following == entering:
            numbers = numbers.at[0, 0].add(
                recruits * species.recruitment.by_length(species.lengths)
            )
        return (
            species.spawning.matured(numbers, species.lengths) if following == maturing else numbers
        )

    busy = sorted({1, entering, maturing})
    branch = jnp.array([busy.index(m) + 1 if m in busy else 0 for m in (*range(2, 13), 1)])[month]
    return jax.lax.switch(
        branch, [jax.tree_util.Partial(lambda n, m=m: events(m, n)) for m in (0, *busy)], numbers
    )
