"""The start and the yearly step of an ecosystem, whichever kind of population it holds."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, cast

from jaxtyping import Array, PRNGKeyArray

from jaxfish.ecosystem.by_age import dynamics as by_age
from jaxfish.ecosystem.by_length import dynamics as by_length
from jaxfish.ecosystem.by_length.equilibrium import initial_state
from jaxfish.ecosystem.by_year import in_year
from jaxfish.ecosystem.random_keys import keys_for
from jaxfish.ecosystem.records import Year
from jaxfish.ecosystem.world import Ecosystem

Sea: TypeAlias = by_length.State | dict[str, by_age.State]


class Start(NamedTuple):
    """The first 1 January, and the quotas that carry on the fishing before it."""

    sea: Sea
    quotas: dict[str, Array]


def common_start(world: Ecosystem, year: int) -> Start | None:
    """Where all replicates start, or None if each draws its own."""
    return None if world._is_by_age else Start(*initial_state(in_year(world, year)))


def own_start(world: Ecosystem, year: int, key: PRNGKeyArray) -> Start:
    stocks: dict[str, by_age.State] = {}
    quotas = {}
    keys = keys_for(key, [f"{name} start" for name in world.species])
    for (name, stock), own_key in zip(in_year(world.species, year).items(), keys, strict=True):
        stocks[name], quotas[name] = by_age.initial_state(stock, own_key)
    return Start(stocks, quotas)


def step_year(
    world: Ecosystem,
    sea: Sea,
    year: Array,
    elapsed: Array,
    quotas: Mapping[str, Array],
    key: PRNGKeyArray,
) -> tuple[Sea, dict[str, Year]]:
    """From one 1 January to the next. Series go by `year`, and the climate's cycle by `elapsed`."""
    now, coming = in_year(world, year), in_year(world, year + 1)
    if not world._is_by_age:
        draws = by_length.random_draws(world, key)
        return by_length.step_year(now, coming, cast(by_length.State, sea), elapsed, quotas, draws)
    stocks, years = dict(cast(dict[str, by_age.State], sea)), {}
    for name, own_key in zip(world.species, keys_for(key, world.species), strict=True):
        stocks[name], years[name] = by_age.step_year(
            now.species[name], coming.species[name], stocks[name], quotas[name], own_key
        )
    return stocks, years
