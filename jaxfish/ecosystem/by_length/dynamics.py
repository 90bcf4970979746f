"""The simulator: a month of deaths and growth, and a year of months (Hagen et al. 1995, 2.1)."""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfish.assessment.baranov import aged, ratio, share_caught
from jaxfish.core.errors import fail_if, require_count, unknown_name
from jaxfish.core.model import precision, with_arrays
from jaxfish.core.xla.fusion import once
from jaxfish.ecosystem.by_length.growth import grown
from jaxfish.ecosystem.by_length.predation import share_eaten
from jaxfish.ecosystem.by_length.species import Ecosystem, Species, require_consistent
from jaxfish.ecosystem.quantities import require_possible


class State(NamedTuple):
    """The start of a month. `promise` is that of the last year classes, the newest first."""

    numbers: dict[str, Float[Array, "2 age length"]]
    promise: dict[str, Float[Array, " year"]]
    year: Array
    normal_years: Array  # since the last extreme one


class Luck(NamedTuple):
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


def keyed(key: PRNGKeyArray, purpose: str) -> PRNGKeyArray:
    """Keys go by name, so that adding a species leaves the others' luck as it was."""
    return jax.random.fold_in(key, zlib.crc32(purpose.encode()) >> 1)


def luck(world: Ecosystem, key: PRNGKeyArray) -> Luck:
    normals = {name: jax.random.normal(keyed(key, name), (), jnp.float32) for name in world.species}
    return Luck(jax.random.uniform(keyed(key, "extreme year"), (), jnp.float32), normals)


def initial_state(world: Ecosystem) -> tuple[State, dict[str, Array]]:
    """The state on the first 1 January, and the catches that would keep it so."""
    numbers, catches, promise = {}, {}, {}
    for name, species in world.species.items():
        numbers[name], catches[name] = _equilibrium(species)
        spawners = jnp.sum(numbers[name][1] * species.growth.weight(species.lengths)[None])
        promise[name] = jnp.full(
            species.first_age + 1, species.recruitment.promise(spawners, 0 * spawners, 0.0)
        )
    zero = jnp.zeros_like(world.climate.mean)
    return State(numbers, promise, zero, zero + world.climate.extreme_period / 4), catches


def step_year(
    world: Ecosystem, state: State, quotas: Mapping[str, Array], luck: Luck
) -> tuple[State, dict[str, Month]]:
    """From one 1 January to the next, with each species' twelve months."""
    extreme = world.climate.is_extreme(state.normal_years, luck.extreme)

    def month(state: State, number: Array) -> tuple[State, dict[str, Month]]:
        state, records = _month(world, state, quotas, number)
        numbers = {}
        for name, species in world.species.items():
            lag = species.first_age - (species.recruitment.month == 1)
            # The newest promise is last year's until the fish have spawned.
            lag -= 1 < species.recruitment.month <= species.spawning.month
            draw = luck.recruitment[name].astype(state.year.dtype)
            recruits = species.recruitment.number(state.promise[name][lag], extreme, draw)
            numbers[name] = _turn_of_month(species, state.numbers[name], recruits, number)
            enters = (number + 1) % 12 == species.recruitment.month - 1
            records[name] = records[name]._replace(recruits=jnp.where(enters, recruits, 0))
        return state._replace(numbers=numbers), records

    state, months = jax.lax.scan(month, state, jnp.arange(12))
    normal_years = jnp.where(extreme, 0, state.normal_years + 1)
    return state._replace(year=state.year + 1, normal_years=normal_years), months


def _month(world: Ecosystem, state: State, quotas: Mapping[str, Array], month: Array) -> Any:
    everyone, climate = world.species, world.climate
    anomaly = climate.anomaly(state.year + month.astype(state.year.dtype) / 12)
    weight = {name: species.weight(month) for name, species in everyone.items()}
    pooled = {name: sum_over(state.numbers[name], 1) for name in everyone}
    sea = {name: species.present(pooled[name], weight[name]) for name, species in everyone.items()}
    pressure = {name: jnp.zeros_like(pooled[name]) for name in everyone}
    fullness: dict[str, Any] = dict.fromkeys(everyone, 1.0)
    for name, species in everyone.items():
        if species.diet is not None:
            temperature = climate.mean + climate.season[month] + anomaly
            normal = species.growth.weight(species.lengths)
            fullness[name], eats = species.diet.feed(sea[name], normal, sea, month, temperature)
            pressure |= {prey: pressure[prey] + eats[prey] for prey in eats}

    numbers, promise, records = {}, {}, {}
    for name, species in everyone.items():
        fish, biomass = state.numbers[name], pooled[name] * weight[name]
        # Each cause takes its share of what the one before has left (eq. 4).
        spawned = jnp.broadcast_to(species.spawning.deaths(month), biomass.shape)
        eaten = once((1 - spawned) * share_eaten(pressure[name] * species.in_area()))
        left = 1 - spawned - eaten
        take = species.fishery.take(species.lengths, left * biomass, quotas[name], month)
        fished, landed, reported = (once(left * share) for share in take)
        other = (left - fished) * -jnp.expm1(-species.mortality() / 12)[None, :]
        advance = species.growth.advance(
            species.lengths, month, biomass.sum(), anomaly, fullness[name]
        )
        numbers[name] = grown(fish * once(left - fished - other)[:, None, :], once(advance))

        rival = sea.get(species.recruitment.rival)
        new = species.recruitment.promise(
            biomass[1].sum(), anomaly, 0.0 if rival is None else rival.biomass.sum()
        )
        older = state.promise[name]
        promise[name] = jnp.where(
            month == species.spawning.month - 1, jnp.append(new, older[:-1]), older
        )
        records[name] = Month(
            numbers=by_age(fish, jnp.ones_like(left)),
            biomass=biomass.sum(),
            mature_biomass=biomass[1].sum(),
            local_biomass=sea[name].biomass.sum(),
            spawning_deaths=by_age(fish, spawned),
            eaten=by_age(fish, eaten),
            fished=by_age(fish, fished),
            other_deaths=by_age(fish, other),
            recruits=jnp.zeros_like(new),
            reported=by_age(fish, reported),
            reported_mass=by_age(fish, reported * weight[name]),
            landings=jnp.sum(landed * biomass),
            discards=jnp.sum((fished - landed) * biomass),
        )
    return state._replace(numbers=numbers, promise=promise), records


def sum_over(array: Array, axis: int) -> Array:
    """A sum over a short axis, as additions: XLA's CPU reductions are slow on such shapes."""
    first, *rest = jnp.unstack(array, axis=axis)
    return once(sum(rest, first))


def by_age(numbers: Float[Array, "2 age length"], share: Float[Array, "2 length"]) -> Array:
    return jnp.sum(numbers[0] * share[0][None] + numbers[1] * share[1][None], axis=1)


def _turn_of_month(species: Species, numbers: Array, recruits: Array, month: Array) -> Array:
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


def _equilibrium(species: Species) -> tuple[Array, Array]:
    """The initial numbers, and their yearly catch: constant recruits and F, with no predation."""
    fishery, one = species.fishery, jnp.ones_like(species.initial_f)
    selection = jnp.sum(fishery.share[:, None, None] * fishery.selection(species.lengths), axis=0)
    fishing, natural = species.initial_f * selection / 12, species.mortality()[None, :] / 12
    survival, caught = jnp.exp(-fishing - natural), share_caught(fishing, natural)

    def step(numbers: Array, count: Array) -> tuple[Array, Array]:
        month = count % 12
        catch = by_age(numbers, caught * species.weight(month)).sum()
        advance = species.growth.advance(
            species.lengths, month, species.initial_biomass, 0 * one, 0.7
        )
        numbers = grown(
            numbers * (survival * (1 - species.spawning.deaths(month)))[:, None, :], advance
        )
        return _turn_of_month(species, numbers, one, month), catch

    empty = jnp.zeros((2, len(species.ages), len(species.lengths)), one.dtype)
    numbers, catch = jax.lax.scan(step, empty, jnp.arange(12 * (len(species.ages) + 5)))
    scale = ratio(species.initial_biomass, by_age(numbers, species.weight(jnp.asarray(0))).sum())
    return scale * numbers, scale * catch[-12:].sum()


def checked(world: Ecosystem) -> Ecosystem:
    """The world with its numbers as arrays, if they are possible."""
    require_possible({**world.species, "climate": world.climate})
    require_consistent(world)
    return with_arrays(world, precision(world))


def project(
    world: Ecosystem, quotas: Mapping[str, Any], *, years: int, key: PRNGKeyArray
) -> dict[str, Month]:
    """One replicate under given quotas, as years by months. Works under `jit`, `vmap` and `grad`.

    A quota is one number or one for each year, in thousand tonnes. The default is none.
    """
    world, years = checked(world), require_count("years", years)
    for name in quotas.keys() - world.species.keys():
        raise unknown_name("species", name, world.species)
    dtype = precision(world)
    series = {
        name: jnp.broadcast_to(jnp.asarray(quotas.get(name, 0), dtype), years)
        for name in world.species
    }
    wrong = ~jnp.all(jnp.stack(list(series.values())) >= 0)
    return _project(world, fail_if(series, wrong, "A quota is negative or NaN."), key)


@eqx.filter_jit
def _project(world: Ecosystem, quotas: dict[str, Array], key: Array) -> dict[str, Month]:
    def year(state: State, quotas: dict[str, Array]) -> Any:
        return step_year(
            world, state, quotas, luck(world, jax.random.fold_in(key, state.year.astype(int)))
        )

    return jax.lax.scan(jax.checkpoint(year, prevent_cse=False), initial_state(world)[0], quotas)[1]
