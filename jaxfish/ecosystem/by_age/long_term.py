"""A stock fished at each of many Fs until its start is forgotten, as ICES's EqSim does it."""

from functools import partial, reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxfish.assessment.baranov import aged
from jaxfish.core.normals import Words, autocorrelated, normals, seed_of, threefry
from jaxfish.core.ranges import TINY
from jaxfish.core.xla.fusion import once
from jaxfish.ecosystem.by_age.recruitment import Fit, next_noise
from jaxfish.ecosystem.by_age.stock import OperatingModel


class Policy(NamedTuple):
    """Each of the mean Fs `f`, lowered below `trigger`, with an AR(1) error in its logarithm."""

    f: Float[Array, " f"]
    trigger: Array
    noise: Array
    autocorrelation: Array


class Run(NamedTuple):
    """What all replicates share. `fished_first` is whether any fishing precedes spawning."""

    stock: OperatingModel
    policy: Policy
    key: PRNGKeyArray
    years: int
    kept: int
    fished_first: bool


class Kept(NamedTuple):
    catch: Float[Array, "f replicate *year"]
    spawning_biomass: Float[Array, "f replicate *year"]


class Draws(NamedTuple):
    """One year's random numbers, which are the same at all Fs."""

    recruitment: Float[Array, " replicate"]
    error: Float[Array, " replicate"]
    biology_row: Int[Array, " replicate"]
    selection_row: Int[Array, " replicate"]


class _Year(NamedTuple):
    """What a year brings to each replicate. The second axis of the tables is for the Fs."""

    recruitment_factor: Float[Array, "1 replicate"]
    f_factor: Float[Array, "1 replicate"]
    selection: Float[Array, "age 1 replicate"]
    natural: Float[Array, "age 1 replicate"]
    catch_weight: Float[Array, "age 1 replicate"]
    spawner_weight: Float[Array, "age 1 replicate"]
    f_before_spawning: Float[Array, "age 1 replicate"]


class _Noise(NamedTuple):
    """The two AR(1) series, in SDs: that of recruitment, and that of the error in log F."""

    recruitment: Float[Array, " replicate"]
    error: Float[Array, " replicate"]


class _State(NamedTuple):
    """Last year's survivors by age, and the last spawning biomasses, the newest first.

    Each is an array of its own, which saves a fifth of the time that shifting rows would take.
    """

    survivors: tuple[Float[Array, "f replicate"], ...]
    spawners: tuple[Float[Array, "f replicate"], ...]


def simulate(run: Run, replicates: Int[Array, " replicate"]) -> Kept:
    """The last years of some replicates. The work runs along the replicates, which vectorises."""
    past, shape = run.stock.past, (len(run.policy.f), len(replicates))
    survivors = (
        past.numbers[-1] * jnp.exp(-past.fishing_mortality - past.data.natural_mortality)[-1]
    )
    spawners = past.spawning_biomass[::-1][: max(run.stock.first_age, 1)]
    state = _State(*(tuple(jnp.full(shape, x) for x in own) for own in (survivors, spawners)))

    step = partial(_step, run, run.stock.recruitment.fit(replicates[None]))
    years, first_kept = _years(run, replicates), run.years - run.kept
    early = jax.tree.map(lambda series: series[:first_kept], years)
    state, _ = jax.lax.scan(lambda state, year: (step(state, year)[0], None), state, early)
    _, kept = jax.lax.scan(step, state, jax.tree.map(lambda series: series[first_kept:], years))
    return Kept(*(jnp.moveaxis(series, 0, -1) for series in kept))


def _step(run: Run, fit: Fit, state: _State, year: _Year) -> tuple[_State, Kept]:
    stock, policy, ages = run.stock, run.policy, range(len(state.survivors))
    cut = jnp.minimum((state.spawners[0] + TINY) / (policy.trigger + TINY), 1)
    mean_f = once(policy.f[:, None] * year.f_factor * cut)
    fishing = [mean_f * year.selection[age] for age in ages]
    weight = list(year.spawner_weight)
    if run.fished_first:
        weight = [weight[a] * jnp.exp(-fishing[a] * year.f_before_spawning[a]) for a in ages]

    numbers = list(aged(jnp.stack(state.survivors), 0.0, stock.past.plus_group, axis=0))
    older_spawners = reduce(add, (numbers[age] * weight[age] for age in ages[1:]))
    parents = state.spawners[-1] if stock.first_age else older_spawners
    numbers[0] = stock.recruitment.median(fit, parents) * year.recruitment_factor
    spawned = older_spawners + numbers[0] * weight[0]

    total = [fishing[age] + year.natural[age] for age in ages]
    survivors = [numbers[age] * jnp.exp(-total[age]) for age in ages]
    # Baranov's equation, from the deaths: a second exponential would add a third to the time.
    caught = [(numbers[a] - survivors[a]) * fishing[a] / (total[a] + TINY) for a in ages]
    catch = reduce(add, (caught[age] * year.catch_weight[age] for age in ages))
    return _State(tuple(survivors), (spawned, *state.spawners[:-1])), Kept(catch, spawned)


def random_draws(stock: OperatingModel, seed: Words, replicates: Array, year: Array) -> Draws:
    own = threefry(seed, replicates.astype(jnp.uint32), np.uint32(0))
    counts = len(stock.maturity), len(stock.fishery.selection)
    words = threefry(own, year.astype(jnp.uint32), np.uint32(1))
    rows = ((word % count).astype(jnp.int32) for word, count in zip(words, counts, strict=True))
    return Draws(*(z.astype(stock.maturity.dtype) for z in normals(own, year, 2)), *rows)


def _years(run: Run, replicates: Array) -> _Year:
    """All the years of these replicates. Year 0 only starts the two series of noise."""
    stock, policy, seed = run.stock, run.policy, seed_of(run.key)
    fit, selection = stock.recruitment.fit(replicates), stock._selection()
    surviving = jnp.exp(-stock.natural_mortality * stock.m_before_spawning)
    spawner_weight = stock.stock_weight * stock.maturity * surviving
    error_sd = policy.noise / jnp.sqrt(1 - policy.autocorrelation**2)

    def year(last: _Noise, draws: Draws) -> tuple[_Noise, _Year]:
        deviation, factor = next_noise(fit, last.recruitment, draws.recruitment)
        error = autocorrelated(last.error, policy.autocorrelation, draws.error)
        biology = (
            stock.natural_mortality,
            stock.catch_weight,
            spawner_weight,
            stock.f_before_spawning,
        )
        return _Noise(deviation, error), _Year(
            factor[None],
            jnp.exp(error_sd * error)[None],
            selection.T[:, None, draws.selection_row],
            *(table.T[:, None, draws.biology_row] for table in biology),
        )

    draws = jax.vmap(partial(random_draws, stock, seed, replicates))(jnp.arange(run.years + 1))
    first = _Noise(draws.recruitment[0], draws.error[0])
    return jax.lax.scan(year, first, jax.tree.map(lambda series: series[1:], draws))[1]
