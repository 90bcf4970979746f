"""Fleets that learn and adjust their effort, on stocks by age (Link and Tol 2006)."""

from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxfish.assessment.baranov import aged, mean_survival, ratio
from jaxfish.core.errors import fail_if, plain, require_count, unknown_name
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import Scalar, as_array, precision, with_arrays
from jaxfish.core.xla.fusion import once
from jaxfish.core.xla.reductions import sum_over
from jaxfish.ecosystem.fleets.fleet_model import Fleet, FleetModel, FleetRun
from jaxfish.ecosystem.quantities import require_possible, yearly
from jaxfish.ecosystem.random_keys import keys_for, standard_normals

ByName: TypeAlias = dict[str, Array]

_LEAST_ROOM = 0.05  # of 1 - biomass / capacity, so that a full stock still tells of its growth
_MILLION = 1e6  # kg in a thousand tonnes, and NOK in a million


class _State(NamedTuple):
    """The start of a year: the effort by fleet, and the rest by stock."""

    numbers: ByName
    weight: ByName
    belief: ByName  # the growth rate that the fishers expect
    effort: ByName


class _Environment(NamedTuple):
    """By stock: the factors on its productivity and capacity, and a normal for its recruits."""

    productivity: ByName
    capacity: ByName
    noise: ByName


class _Record(NamedTuple):
    biomass: ByName
    catch: ByName
    effort: ByName
    revenue: ByName
    cost: ByName


def step_change(factor: ArrayLike, after: int = 50, years: int = 100) -> Float[Array, " year"]:
    """A sudden and lasting change, as a `productivity` or a `capacity` for `run_fleets`.

    Args:
        factor: the value from the change on.
        after: the last year before the change. Years count from 1.
        years: the length of the series.

    Returns:
        1 up to the year `after`, and then `factor`, `(years,)`.
    """
    dtype, years = precision(factor), require_count("years", years)
    return _step_change(as_array(factor, dtype), as_array(after, dtype), years)


@numpy_unless_traced
def _step_change(xp: ModuleType, factor: Array, after: Array, years: int) -> Array:
    return xp.where(xp.arange(1, years + 1) > after, factor, 1.0)


def run_fleets(
    model: FleetModel,
    *,
    years: int = 100,
    productivity: ArrayLike | dict[str, ArrayLike] = 1.0,
    capacity: ArrayLike | dict[str, ArrayLike] = 1.0,
    replicates: int | None = None,
    key: PRNGKeyArray | None = None,
) -> FleetRun:
    """Run fleets that adjust their effort year by year. Works under `jit`, `vmap` and `grad`.

    Args:
        model: the stocks and the fleets.
        years: how many to run.
        productivity: a factor on the stocks' `recruit_rate`: a number, `(years,)`, or a dict of
            those by stock.
        capacity: the same, on their `half` and `capacity`.
        replicates: if given, the results get a first axis of this length.
        key: the source of the stocks' `recruitment_noise`. Noise and replicates need one.

    Returns:
        Yearly biomasses, catches, efforts and money.
    """
    require_possible(model)
    _require_links(model)
    dtype, years = precision(model), require_count("years", years)
    paths = (
        _paths(model, "productivity", productivity, years, dtype),
        _paths(model, "capacity", capacity, years, dtype),
    )
    if key is None:
        noisy = sum(plain(stock.recruitment_noise) > 0 for stock in model.stocks.values()) > 0
        paths = fail_if(paths, noisy | bool(replicates), "Noise and replicates need a key.")
    count = None if replicates is None else require_count("replicates", replicates)
    return _run(with_arrays(model, dtype), *paths, key, count)


def _require_links(model: FleetModel) -> None:
    link = model.predation
    linked = [] if link is None else [link.predator, link.prey]
    fished = [fleet.stock for fleet in model.fleets.values()]
    if unknown := {*linked, *fished} - model.stocks.keys():
        raise unknown_name("stock", min(unknown), model.stocks)
    for name, stock in model.stocks.items():
        by_age = stock.numbers, stock.weight, stock.maturity, stock.weight_gain
        shapes = {jnp.shape(table) for table in by_age if table is not None}
        if len(shapes) > 1 or jnp.size(stock.numbers) < 2:
            raise ValueError(f"The arrays of {name} must all list the same 2 or more ages.")


def _paths(
    model: FleetModel,
    what: str,
    given: ArrayLike | dict[str, ArrayLike],
    years: int,
    dtype: DTypeLike,
) -> ByName:
    given = given if isinstance(given, dict) else dict.fromkeys(model.stocks, given)
    if unknown := given.keys() - model.stocks.keys():
        raise unknown_name("stock", min(unknown), model.stocks)
    paths = {name: yearly(what, given.get(name, 1.0), years, dtype) for name in model.stocks}
    wrong = sum(~(plain(path) > 0).all() for path in paths.values()) > 0
    return fail_if(paths, wrong, f"{what} must be greater than zero.")


@program
def _run(
    model: FleetModel,
    productivity: ByName,
    capacity: ByName,
    key: PRNGKeyArray | None,
    replicates: int | None,
) -> FleetRun:
    stocks = model.stocks
    start = _State(
        numbers={name: stock.numbers for name, stock in stocks.items()},
        weight={name: stock.weight for name, stock in stocks.items()},
        belief={name: jnp.asarray(stock.productivity) for name, stock in stocks.items()},
        effort={name: jnp.asarray(fleet.effort) for name, fleet in model.fleets.items()},
    )

    def one(replicate: Array | int) -> _Record:
        noise = jax.tree.map(jnp.zeros_like, capacity)
        if key is not None:
            keys = keys_for(jax.random.fold_in(key, replicate), noise)
            for own, (name, zeros) in zip(keys, noise.items(), strict=True):
                noise[name] = standard_normals(own, zeros.shape, zeros.dtype)
        environment = _Environment(productivity, capacity, noise)
        return jax.lax.scan(lambda now, given: _year(model, now, given), start, environment)[1]

    record = one(0) if replicates is None else jax.vmap(one)(jnp.arange(replicates))
    return FleetRun(*record, jnp.asarray(model.discount))


def _year(model: FleetModel, now: _State, environment: _Environment) -> tuple[_State, _Record]:
    biomass, left, catch = _fished(model, now)
    numbers, weight = _natural(model, left, now.weight, environment)
    belief, density = {}, {}
    for name, stock in model.stocks.items():
        taken = sum(catch[own] for own, fleet in model.fleets.items() if fleet.stock == name)
        surplus = sum_over(numbers[name] * weight[name]) - biomass[name] + taken
        density[name] = biomass[name] / (environment.capacity[name] * stock.capacity)
        seen = ratio(surplus, biomass[name] * jnp.maximum(1 - density[name], _LEAST_ROOM))
        belief[name] = model.learning * seen + (1 - model.learning) * now.belief[name]
    effort, revenue, cost = {}, {}, {}
    for name, fleet in model.fleets.items():
        size = biomass[fleet.stock]
        marginal_growth = belief[fleet.stock] * (1 - 2 * density[fleet.stock])
        target = _target_catch(model, fleet, size, marginal_growth)
        effort[name] = jnp.asarray(fleet.rule(now.effort[name], catch[name], target), size.dtype)
        revenue[name] = model.stocks[fleet.stock].mean_price * catch[name]
        cost[name] = fleet.vessels * (fleet.fixed_cost + fleet.variable_cost * now.effort[name])
    biomass, catch, revenue, cost = jax.tree.map(
        lambda amount: amount / _MILLION, (biomass, catch, revenue, cost)
    )
    record = _Record(biomass, catch, now.effort, revenue, cost)
    return _State(numbers, weight, belief, effort), record


def _target_catch(model: FleetModel, fleet: Fleet, biomass: Array, marginal_growth: Array) -> Array:
    price = model.stocks[fleet.stock].mean_price
    markup = price * fleet.catchability * biomass / fleet.variable_cost - 1
    return (model.discount - marginal_growth) * biomass * jnp.maximum(markup, 0)


def _fished(model: FleetModel, now: _State) -> tuple[ByName, ByName, ByName]:
    """Each stock's biomass, its numbers after fishing, and each fleet's catch."""
    biomass, left = {}, {}
    catch: dict[str, Array] = {}
    for name, numbers in now.numbers.items():
        own = {k: fleet for k, fleet in model.fleets.items() if fleet.stock == name}
        rates = {k: fleet.catchability * fleet.vessels * now.effort[k] for k, fleet in own.items()}
        biomass[name], left[name] = sum_over(numbers * now.weight[name]), numbers
        catch |= dict.fromkeys(own, jnp.zeros_like(biomass[name]))
        # F is the same from one fleet's first age to the next one's, so each band needs one exp.
        firsts = sorted({fleet.first_age - 1 for fleet in own.values()})
        for first, end in zip(firsts, [*firsts[1:], len(numbers)], strict=False):
            active = [k for k in own if own[k].first_age - 1 <= first]
            total = sum(rates[k] for k in active)
            exposure = once(mean_survival(total))
            mass = sum_over((numbers * now.weight[name])[first:end]) * exposure
            catch |= {k: catch[k] + rates[k] * mass for k in active}
            age = jnp.arange(len(numbers))
            left[name] *= jnp.where((age >= first) & (age < end), 1 - total * exposure, 1)
    return biomass, left, catch


def _natural(
    model: FleetModel, left: ByName, weight: ByName, environment: _Environment
) -> tuple[ByName, ByName]:
    """Next year's numbers and weights, after predation, other deaths, recruitment and growth."""
    productivity, capacity, noise = environment
    mass, link = jax.tree.map(jnp.multiply, left, weight), model.predation
    spared: dict[str, Scalar] = dict.fromkeys(left, 1.0)
    fed = dict(spared)
    if link is not None:
        appetite = link.appetite(sum_over(mass[link.prey]))
        spared[link.prey] = link.spared(appetite, sum_over(mass[link.predator]), mass[link.prey])
        fed[link.predator] = 1 - link.food_effect + link.food_effect * appetite
    numbers, weight = {}, dict(weight)
    for name, stock in model.stocks.items():
        spawners = stock.spawning_condition * sum_over(stock.maturity * mass[name])
        recruits = stock.recruits(spawners, productivity[name], capacity[name], noise[name])
        numbers[name] = aged(left[name] * spared[name] * stock.survival, recruits, stock.plus_group)
        if stock.weight_gain is not None:
            grown = weight[name] + stock.weight_gain * fed[name]
            weight[name] = aged(grown, weight[name][0], plus_group=False)
    return numbers, weight
