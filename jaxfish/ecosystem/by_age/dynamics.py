"""A year of a stock by age: Baranov's catch, ageing, and recruits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfish.assessment.baranov import ratio, share_caught
from jaxfish.assessment.data import BIOLOGY, SPAWNING
from jaxfish.assessment.profile import AgeProfile
from jaxfish.core.model import Scalar
from jaxfish.ecosystem.by_age.recruitment import MOST_DEVIATION, next_noise
from jaxfish.ecosystem.by_age.stock import OperatingModel
from jaxfish.ecosystem.by_year import given_or
from jaxfish.ecosystem.random_keys import standard_normals
from jaxfish.ecosystem.records import Month, NewYear, Year

_TRACE = 1e-20  # gives a stock without recruits a logarithm


class State(NamedTuple):
    """1 January. The year's rows of biology and selection are already drawn.

    `spawners` are the last spawning biomasses, the newest first. `deviation` is the last recruits'
    noise in SDs, and `fit` is the number of the replicate's recruitment curve.
    """

    numbers: Float[Array, " age"]
    spawners: Float[Array, " year"]
    deviation: Array
    fit: Array
    biology_row: Array
    selection_row: Array


class _Draws(NamedTuple):
    recruitment: Array
    by_age: Float[Array, " age"]
    fit: Array
    biology_row: Array
    selection_row: Array


def initial_state(stock: OperatingModel, key: PRNGKeyArray) -> tuple[State, Array]:
    """One replicate's first 1 January, and the quota that carries on at the last F."""
    draws, lag = _draws(stock, key), stock.first_age
    fit, spawners = stock.recruitment.fit(draws.fit), stock.past.spawning_biomass[::-1]
    expected = stock.recruitment.median(fit, spawners[lag])
    residual = jnp.log((stock.past.recruits[-1] + _TRACE) / (expected + _TRACE))
    deviation = jnp.clip(ratio(residual, fit.log_sd), -MOST_DEVIATION, MOST_DEVIATION)
    errors = jnp.matmul(stock.initial_noise, draws.by_age, precision="highest")
    numbers = stock.initial_numbers * jnp.exp(errors)
    state = State(
        numbers=numbers.at[0].set(0),
        spawners=spawners[: max(lag, 1)],
        deviation=deviation,
        fit=draws.fit,
        biology_row=draws.biology_row,
        selection_row=draws.selection_row,
    )
    state = _recruited(stock, state, stock.initial_f, draws.recruitment, numbers[0])
    catch = _profile(stock, state).catch(state.numbers, stock.initial_f)
    return state, catch / (1 + stock.fishery.overfishing)


def step_year(
    stock: OperatingModel, coming: OperatingModel, state: State, quota: Array, key: PRNGKeyArray
) -> tuple[State, Year]:
    """From one 1 January to the next, which follows the parameters of `coming`."""
    fishery, profile, draws = stock.fishery, _profile(stock, state), _draws(stock, key)
    wanted = given_or(fishery.catch, quota * (1 + fishery.overfishing))
    f = jnp.minimum(profile.f_for_catch(state.numbers, wanted).f, fishery.most_f)
    f = given_or(fishery.f, f)
    spawned = profile.spawning_biomass(state.numbers, f)
    survivors = profile.next_year(state.numbers, f, 0.0)
    later = state._replace(
        numbers=survivors * jnp.exp(stock.survival_noise * draws.by_age),
        spawners=jnp.append(spawned, state.spawners[:-1]),
        biology_row=draws.biology_row,
        selection_row=draws.selection_row,
    )
    later = _recruited(coming, later, f, draws.recruitment, jnp.zeros_like(f))
    months = _months(profile, state.numbers, f, 1 / (1 + fishery.overfishing), later.numbers[0])
    return later, Year(
        months, spawned, jnp.zeros_like(f), _new_year(_profile(coming, later), later.numbers)
    )


def past_years(stock: OperatingModel, first: State, most: int) -> Year:
    """The assessment's last years as if they had been simulated, ending in the `first` state."""
    past, one = stock.past, jnp.ones_like(stock.initial_f)
    biology = {name: getattr(past.data, name)[-most:] for name in (*BIOLOGY, *SPAWNING)}
    numbers = past.numbers[-most:]

    def year(f: Array, biology: PyTree, numbers: Array, recruits: Array) -> Year:
        profile = AgeProfile(f, **biology)
        months = _months(profile, numbers, one, one, recruits)
        spawned = profile.spawning_biomass(numbers, one)
        return Year(months, spawned, jnp.zeros_like(one), _new_year(profile, numbers))

    recruits = jnp.append(numbers[1:, 0], first.numbers[0])
    years = jax.vmap(year)(past.fishing_mortality[-most:], biology, numbers, recruits)
    # So far each year holds its own 1 January, and not the next.
    last = _new_year(_profile(stock, first), first.numbers)
    ends = jax.tree.map(lambda own, new: jnp.concatenate([own[1:], new[None]]), years.end, last)
    return years._replace(end=ends)


def _draws(stock: OperatingModel, key: PRNGKeyArray) -> _Draws:
    for_normals, for_rows = jax.random.split(key)
    normals = standard_normals(for_normals, (1 + len(stock.ages),), stock.initial_numbers.dtype)
    tables = stock.recruitment.maximum, stock.maturity, stock.fishery.selection
    counts = np.array(list(map(len, tables)), np.uint32)
    rows = jax.random.bits(for_rows, (len(tables),), jnp.uint32) % counts
    return _Draws(normals[0], normals[1:], *rows.astype(jnp.int32))


def _profile(stock: OperatingModel, state: State) -> AgeProfile:
    return stock._profile(state.biology_row, state.selection_row)


def _recruited(
    stock: OperatingModel, state: State, last_f: Scalar, normal: Array, known: Array
) -> State:
    """With the year's recruits, which are drawn unless they are `known` to be above zero."""
    fit, spawners = stock.recruitment.fit(state.fit), state.spawners[-1]
    if stock.first_age == 0:  # their parents have yet to spawn, and the year's F is not yet set
        spawners = _profile(stock, state).spawning_biomass(state.numbers, last_f)
    deviation, noise = next_noise(fit, state.deviation, normal)
    drawn = jnp.where(known > 0, known, stock.recruitment.median(fit, spawners) * noise)
    numbers = state.numbers.at[0].set(given_or(stock.recruitment.given, drawn))
    return state._replace(numbers=numbers, deviation=deviation)


def _months(
    profile: AgeProfile, numbers: Array, f: Array, share_reported: Scalar, recruits: Array
) -> Month:
    """Mortality is even through the year, and weights are the year's own throughout."""
    fishing, natural = (f * profile.selectivity)[None] / 12, profile.natural_mortality[None] / 12
    elapsed = jnp.arange(12, dtype=numbers.dtype)
    alive = numbers[None] * jnp.exp(-elapsed[:, None] * (fishing + natural))
    fished, mass = alive * share_caught(fishing, natural), alive * profile.stock_weight[None]
    landed = fished * profile.catch_weight[None]
    return Month(
        numbers=alive,
        biomass=mass.sum(axis=1),
        mature_biomass=jnp.sum(mass * profile.maturity[None], axis=1),
        local_biomass=mass.sum(axis=1),
        spawning_deaths=jnp.zeros_like(alive),
        eaten=jnp.zeros_like(alive),
        fished=fished,
        other_deaths=alive * share_caught(natural, fishing),
        recruits=jnp.zeros_like(elapsed).at[-1].set(recruits),
        reported=share_reported * fished,
        reported_mass=share_reported * landed,
        landings=landed.sum(axis=1),
        discards=jnp.zeros_like(elapsed),
    )


def _new_year(profile: AgeProfile, numbers: Array) -> NewYear:
    biomass = jnp.sum(numbers * profile.stock_weight)
    return NewYear(numbers, profile.stock_weight, profile.maturity, biomass)
