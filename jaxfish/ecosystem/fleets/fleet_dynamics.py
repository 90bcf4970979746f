"""Fleets that learn and adjust their effort, on stocks by age (Link and Tol 2006)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfish.assessment.baranov import aged, mean_survival, ratio
from jaxfish.core.errors import fail_if, require_count, unknown_name
from jaxfish.core.model import Scalar, precision, with_arrays
from jaxfish.core.xla.fusion import once
from jaxfish.ecosystem.by_length.dynamics import keyed
from jaxfish.ecosystem.fleets.fleet_model import FleetModel, FleetRun
from jaxfish.ecosystem.quantities import (
    parts,
    require_possible,
)


class _Year(NamedTuple):
    numbers: dict[str, Array]
    weight: dict[str, Array]
    belief: dict[str, Array]  # the growth rate that the fishers expect
    effort: dict[str, Array]


def step_change(factor: Any, after: int = 50, years: int = 100) -> Float[Array, " year"]:
    """1 up to the year `after`, and then `factor`."""
    return jnp.where(jnp.arange(1, years + 1) > after, factor, 1.0)


def run_fleets(
    model: FleetModel,
    *,
    years: int = 100,
    productivity: Any = 1.0,
    capacity: Any = 1.0,
    replicates: int | None = None,
    key: PRNGKeyArray | None = None,
) -> FleetRun:
    """Run the model. Works under `jit`, `vmap` and `grad`.

    Args:
        productivity, capacity: factors on the stocks' own. Each is a number, a path with an entry
            for each year, or a dict of those by stock.
        replicates: with a `key`, adds a leading axis for the stocks' `recruitment_noise`.
    """
    require_possible(model)
    _require_links(model)
    dtype, years = precision(model), require_count("years", years)
    paths = [
        _paths(model, *given, years, dtype)
        for given in (("productivity", productivity), ("capacity", capacity))
    ]
    if key is None:
        noisy = jnp.array([stock.recruitment_noise for stock in model.stocks.values()]) > 0
        paths = fail_if(paths, noisy.any() | bool(replicates), "Noise and replicates need a key.")
    count = None if replicates is None else require_count("replicates", replicates)
    return _run(with_arrays(model, dtype), paths, key, count)


def _require_links(model: FleetModel) -> None:
    linked = [
        value for name, value in parts(model.predation).items() if name in ("predator", "prey")
    ]
    for name in {*linked, *(fleet.stock for fleet in model.fleets.values())} - model.stocks.keys():
        raise unknown_name("stock", name, model.stocks)
    for name, stock in model.stocks.items():
        by_age = [
            a
            for a in (stock.numbers, stock.weight, stock.maturity, stock.weight_gain)
            if a is not None
        ]
        if len({jnp.shape(a) for a in by_age}) > 1 or jnp.size(stock.numbers) < 2:
            raise ValueError(f"The arrays of {name} must all list the same 2 or more ages.")


def _paths(model: FleetModel, what: str, given: Any, years: int, dtype: Any) -> dict[str, Array]:
    given = given if isinstance(given, dict) else dict.fromkeys(model.stocks, given)
    for name in given.keys() - model.stocks.keys():
        raise unknown_name("stock", name, model.stocks)
    paths = {name: jnp.asarray(given.get(name, 1.0), dtype) for name in model.stocks}
    for path in paths.values():
        if path.shape not in ((), (years,)):
            raise ValueError(f"{what} needs one number or {years}, but has shape {path.shape}.")
        paths = fail_if(paths, ~jnp.all(path > 0), f"{what} must be greater than zero.")
    return {name: jnp.broadcast_to(path, years) for name, path in paths.items()}


@eqx.filter_jit
def _run(model: FleetModel, paths: list[Any], key: Any, replicates: int | None) -> FleetRun:
    productivity, capacity = paths
    fields = ("numbers", "weight", "productivity")
    numbers, weight, belief = (
        {name: getattr(stock, field) for name, stock in model.stocks.items()} for field in fields
    )
    start = _Year(
        numbers,
        weight,
        belief,
        {name: jnp.asarray(fleet.effort) for name, fleet in model.fleets.items()},
    )

    def one(replicate: Any) -> Any:
        noise = jax.tree.map(jnp.zeros_like, capacity)
        if key is not None:
            own = jax.random.fold_in(key, replicate)
            noise = {
                k: jax.random.normal(keyed(own, k), v.shape, jnp.float32).astype(v.dtype)
                for k, v in noise.items()
            }
        return jax.lax.scan(
            lambda now, given: _year(model, now, *given), start, (productivity, capacity, noise)
        )[1]

    biomass, catch, effort, revenue, cost = (
        one(0) if replicates is None else jax.vmap(one)(jnp.arange(replicates))
    )
    return FleetRun(biomass, catch, effort, revenue, cost, jnp.asarray(model.discount))


def _year(model: FleetModel, now: _Year, productivity: Any, capacity: Any, noise: Any) -> Any:
    stocks, fleets = model.stocks, model.fleets
    biomass, left, catch = _fished(model, now)
    numbers, weight = _natural(model, left, now.weight, productivity, capacity, noise)
    belief, effort, revenue, cost = {}, {}, {}, {}
    for name, stock in stocks.items():
        taken = sum(catch[own] for own, fleet in fleets.items() if fleet.stock == name)
        room = jnp.maximum(1 - biomass[name] / (capacity[name] * stock.capacity), 0.05)
        seen = ratio(
            jnp.sum(numbers[name] * weight[name]) - biomass[name] + taken, biomass[name] * room
        )
        belief[name] = model.learning * seen + (1 - model.learning) * now.belief[name]
    for name, fleet in fleets.items():
        stock, size = stocks[fleet.stock], biomass[fleet.stock]
        marginal_growth = belief[fleet.stock] * (
            1 - 2 * size / (capacity[fleet.stock] * stock.capacity)
        )
        markup = stock.mean_price * fleet.catchability * size / fleet.variable_cost - 1
        target = (model.discount - marginal_growth) * size * jnp.maximum(markup, 0)
        effort[name] = jnp.asarray(fleet.rule(now.effort[name], catch[name], target), size.dtype)
        revenue[name] = stock.mean_price * catch[name]
        cost[name] = fleet.vessels * (fleet.fixed_cost + fleet.variable_cost * now.effort[name])
    biomass, catch, revenue, cost = jax.tree.map(lambda a: a / 1e6, (biomass, catch, revenue, cost))
    return _Year(numbers, weight, belief, effort), (biomass, catch, now.effort, revenue, cost)


def _fished(model: FleetModel, now: _Year) -> tuple[dict[str, Array], ...]:
    biomass, left = {}, {}
    catch: dict[str, Array] = {}
    for name, numbers in now.numbers.items():
        own = {k: fleet for k, fleet in model.fleets.items() if fleet.stock == name}
        rates = {k: fleet.catchability * fleet.vessels * now.effort[k] for k, fleet in own.items()}
        biomass[name], left[name] = jnp.sum(numbers * now.weight[name]), numbers
        catch |= dict.fromkeys(own, jnp.zeros_like(biomass[name]))
        # F is the same from one fleet's first age to the next one's, so each band needs one exp.
        firsts = sorted({fleet.first_age - 1 for fleet in own.values()})
        for first, end in zip(firsts, [*firsts[1:], len(numbers)], strict=False):
            active = [k for k in own if own[k].first_age - 1 <= first]
            total = sum(rates[k] for k in active)
            exposure = once(mean_survival(total))
            mass = jnp.sum((numbers * now.weight[name])[first:end]) * exposure
            catch |= {k: catch[k] + rates[k] * mass for k in active}
            age = jnp.arange(len(numbers))
            left[name] *= jnp.where((age >= first) & (age < end), 1 - total * exposure, 1)
    return biomass, left, catch


def _natural(
    model: FleetModel, left: Any, weight: Any, productivity: Any, capacity: Any, noise: Any
) -> Any:
    mass, link = jax.tree.map(jnp.multiply, left, weight), model.predation
    spared: dict[str, Scalar] = dict.fromkeys(left, 1.0)
    fed = dict(spared)
    if link is not None:
        appetite = link.appetite(jnp.sum(mass[link.prey]))
        spared[link.prey] = link.spared(appetite, jnp.sum(mass[link.predator]), mass[link.prey])
        fed[link.predator] = 1 - link.food_effect + link.food_effect * appetite
    numbers, weight = {}, dict(weight)
    for name, stock in model.stocks.items():
        spawners = stock.spawning_condition * jnp.sum(stock.maturity * mass[name])
        recruits = stock.recruits(spawners, productivity[name], capacity[name], noise[name])
        numbers[name] = aged(left[name] * spared[name] * stock.survival, recruits, stock.plus_group)
        if stock.weight_gain is not None:
            weight[name] = aged(
                weight[name] + stock.weight_gain * fed[name], weight[name][0], False
            )
    return numbers, weight
