"""What a closed-loop run returns, and how well it went."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.core.errors import require_count, unknown_name
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import Scalar, as_array, precision
from jaxfish.core.ranges import DISCOUNT
from jaxfish.core.tables import free_name, labelled
from jaxfish.ecosystem.by_age.stock import require_in_range
from jaxfish.ecosystem.discounting import present_value
from jaxfish.ecosystem.world import Ecosystem
from jaxfish.models.capelin_cod import CapelinCod

if TYPE_CHECKING:
    import xarray

RESEARCH_CATCH = 1e-3  # a tonne, so that a VPA has catches at age when the fishery is closed
CLOSED = 1.0  # in the Barents Sea, a quota below this many thousand tonnes is a closure
OWN_CLOSED = 2 * RESEARCH_CATCH  # the same for a user's own stock, which may be far smaller
_LIMITS = {"cod": 220.0, "capelin": 68.0, "herring": 2500.0}  # Blim; capelin's since 2023


class Trajectory(NamedTuple):
    """One species, in thousand tonnes and millions. `catch` is all that is landed, legal or not.

    `estimated_biomass` is what the quota was set from; `estimated_f` is as assessed a year later.
    """

    biomass: Float[Array, "replicate year"]
    spawning_biomass: Float[Array, "replicate year"]
    local_biomass: Float[Array, "replicate year"]
    catch: Float[Array, "replicate year"]
    discards: Float[Array, "replicate year"]
    quota: Float[Array, "replicate year"]
    estimated_biomass: Float[Array, "replicate year"]
    estimated_f: Float[Array, "replicate year"]
    numbers: Float[Array, "replicate year age"]


class Outcome(eqx.Module):
    """What `evaluate` returns: series by species, as in `outcome["cod"].catch`.

    Each series is `(replicates, years)` and in thousand tonnes, unless the table says otherwise.

    | series | meaning |
    |---|---|
    | `biomass` | on 1 January, or in the species' `census_month` |
    | `spawning_biomass` | at spawning |
    | `local_biomass` | in the area, as a mean over the year |
    | `catch` | all that is landed, legal or not |
    | `discards` | killed but not landed |
    | `quota` | as it was set for the year |
    | `estimated_biomass` | what the quota was set from; NaN if the species is not managed |
    | `estimated_f` | the mean F per year, as assessed a year later; NaN if none was |
    | `numbers` | millions when the `biomass` is counted, `(replicates, years, ages)` |

    Attributes:
        stocks: a named tuple of those series for each species.
        first_ages: pairs of a species and the first age of its `numbers`.
        own_stocks: whether they are operating models. If so, the Barents Sea's limits and prices
            do not apply, whatever the names are.
    """

    stocks: dict[str, Trajectory]
    first_ages: tuple[tuple[str, int], ...] = eqx.field(static=True)
    own_stocks: bool = eqx.field(static=True, default=False)

    def __getitem__(self, species: str) -> Trajectory:
        if species not in self.stocks:
            raise unknown_name("species", species, self.stocks)
        return self.stocks[species]

    def to_xarray(self) -> "xarray.Dataset":
        """All the series, with their units.

        Returns:
            Variables such as `cod_catch`, by replicate and year.
        """
        tables, axes, called = {}, {}, series_names(self.stocks)
        for name, first_age in self.first_ages:
            *series, numbers = self[name]
            for field, values in zip(Trajectory._fields, series, strict=False):
                unit = "1/year" if field == "estimated_f" else "thousand tonnes"
                tables[called[name, field]] = (["replicate", "year"], values, unit)
            tables[called[name, "numbers"]] = (
                ["replicate", "year", f"{name}_age"],
                numbers,
                "million",
            )
            axes[f"{name}_age"] = (range(first_age, first_age + numbers.shape[-1]), "year")
            axes["year"] = (range(1, numbers.shape[1] + 1), "")
        return labelled(tables, axes)

    def __repr__(self) -> str:
        replicates, years = next(iter(self.stocks.values())).catch.shape[-2:]
        return f"Outcome({replicates} replicates of {years} years: {', '.join(self.stocks)})"


def series_names(species: Iterable[str]) -> dict[tuple[str, str], str]:
    """In a dataset. The biomass of a stock "cod_local" must not replace cod's local biomass."""
    names: dict[tuple[str, str], str] = {}
    for name, field in itertools.product(sorted(species), Trajectory._fields):
        names[name, field] = free_name(f"{name}_{field}", names.values())
    return names


def outcome_in(world: Ecosystem, stocks: dict[str, Trajectory]) -> Outcome:
    first_ages = sorted((name, own.first_age) for name, own in world.species.items())
    return Outcome(stocks, tuple(first_ages), world._is_by_age)


class Measure(NamedTuple):
    """A mean over the replicates, and its Monte Carlo standard error."""

    value: Array
    error: Array


def barents_profit(outcome: Outcome) -> Float[Array, "replicate year"]:
    """Norway's yearly profit from capelin and cod, as in `models.CapelinCod`, in million NOK."""
    return _barents_profit(outcome)


@program
def _barents_profit(outcome: Outcome) -> Float[Array, "replicate year"]:
    nothing = jnp.zeros_like(next(iter(outcome.stocks.values())).catch)

    def both(field: str) -> Array:
        stocks = [outcome.stocks.get(name) for name in ("capelin", "cod")]
        return jnp.stack([nothing if own is None else getattr(own, field) for own in stocks], -1)

    return jax.vmap(jax.vmap(CapelinCod().reward))(both("biomass"), both("catch"))


def performance(
    outcome: Outcome,
    *,
    limits: Mapping[str, Scalar] | None = None,
    profit: Callable[[Outcome], Array] = barents_profit,
    discount: Scalar = 0.05,
    skip: int = 0,
    baseline: Outcome | None = None,
) -> dict[str, Measure]:
    """Measures of how well a run went, with their Monte Carlo errors.

    Each species has these, under names such as "cod_mean_catch". Masses are in thousand tonnes.

    | measure | meaning |
    |---|---|
    | `mean_biomass`, `mean_spawning_biomass`, `mean_catch` | means over the years |
    | `min_biomass` | a replicate's lowest |
    | `catch_variability` | the mean yearly change in the catch, over the mean catch |
    | `closed_years` | the share of the years in which the fishery was closed |
    | `risk_1` | the mean of the yearly probabilities of a spawning biomass below its limit |
    | `risk_2` | the probability that it ever is |
    | `risk_3` | the highest of the yearly probabilities |

    "present_value" is that of the `profit`. Your own stock has risks only with a limit, and a value
    only with a `profit`.

    Args:
        outcome: what `evaluate` returned.
        limits: of the spawning biomass, by species, in thousand tonnes. In the Barents Sea the
            default is Blim.
        profit: gives the yearly profit of an outcome, `(replicates, years)`. The default is
            Norway's from capelin and cod, as in `models.CapelinCod`, in million NOK.
        discount: the yearly rate. The first year that counts is not discounted.
        skip: how many of the first years to leave out.
        baseline: if given, each measure is the difference from this run. The errors are then paired
            by replicate, which makes them small if both runs had the same key.

    Returns:
        For each measure a named tuple `(value, error)`: the mean over the replicates, and its
            standard error.
    """
    if unknown := (limits or {}).keys() - outcome.stocks.keys():
        raise unknown_name("species", min(unknown), outcome.stocks)
    if not all(0 <= skip < own.catch.shape[1] for own in outcome.stocks.values()):
        raise ValueError("skip must be zero or more, and leave at least one year.")
    DISCOUNT.require("discount", discount)
    for name, limit in (limits or {}).items() if outcome.own_stocks else ():
        # Over all the years, since a stock may have collapsed before those that count.
        seen = outcome[name].spawning_biomass
        require_in_range(f"The limit of {name}", limit, seen, may_be_small=True)
    return measures_of(
        outcome, baseline, limits or {}, profit, discount, require_count("skip", skip, 0)
    )


def measures_of(
    outcome: Outcome,
    baseline: Outcome | None,
    limits: Mapping[str, Scalar],
    profit: Callable[[Outcome], Array],
    discount: Scalar,
    skip: int,
) -> dict[str, Measure]:
    """`performance` for settings that were checked before the run, as a scenario file's are."""
    settings = limits, profit, discount, skip
    samples = _by_replicate(outcome, *settings)
    if baseline is None:
        return {name: _measure(sample) for name, sample in samples.items()}
    shapes = [{own.catch.shape for own in run.stocks.values()} for run in (outcome, baseline)]
    if shapes[0] != shapes[1]:
        raise ValueError("The baseline must have as many replicates and years as the outcome.")
    others = _by_replicate(baseline, *settings)
    return {name: _measure(own, others[name]) for name, own in samples.items() if name in others}


def _by_replicate(
    outcome: Outcome,
    limits: Mapping[str, Scalar],
    profit: Callable[[Outcome], Array],
    discount: Scalar,
    skip: int,
) -> dict[str, Float[Array, " replicate"]]:
    outcome, dtype = _without_first_years(outcome, skip), precision(outcome)
    limits = limits if outcome.own_stocks else _LIMITS | dict(limits)
    closed = OWN_CLOSED if outcome.own_stocks else CLOSED
    samples: dict[str, Array] = {}
    for name, own in outcome.stocks.items():
        limit = as_array(limits[name], dtype) if name in limits else None
        samples |= {f"{name}_{kind}": found for kind, found in _stock_samples(own, limit, closed)}
    if outcome.own_stocks and profit is barents_profit:
        return samples
    return samples | {"present_value": _present_value(profit(outcome), as_array(discount, dtype))}


@numpy_unless_traced
def _without_first_years(xp: ModuleType, outcome: Outcome, years: int) -> Outcome:
    return jax.tree.map(lambda series: series[:, years:], outcome)


@numpy_unless_traced
def _stock_samples(
    xp: ModuleType, own: Trajectory, limit: Array | None, closed: float
) -> list[tuple[str, Array]]:
    change, later_catch = abs(xp.diff(own.catch)).sum(axis=1), own.catch[:, 1:].sum(axis=1)
    fished = later_catch > 0
    samples = {
        "mean_biomass": own.biomass.mean(axis=1),
        "min_biomass": own.biomass.min(axis=1),
        "mean_spawning_biomass": own.spawning_biomass.mean(axis=1),
        "mean_catch": own.catch.mean(axis=1),
        "catch_variability": xp.where(fished, change / xp.where(fished, later_catch, 1), 0),
        "closed_years": (own.quota < closed).mean(axis=1, dtype=own.catch.dtype),
    }
    if limit is not None:
        below = (own.spawning_biomass < limit).astype(own.catch.dtype)
        worst = below[:, xp.argmax(below.mean(axis=0))]
        samples |= {"risk_1": below.mean(axis=1), "risk_2": below.max(axis=1), "risk_3": worst}
    return list(samples.items())


@numpy_unless_traced
def _present_value(xp: ModuleType, profit: Array, discount: Array) -> Float[Array, " replicate"]:
    return present_value(xp, profit, discount)


@numpy_unless_traced
def _measure(xp: ModuleType, sample: Array, baseline: Array | None = None) -> Measure:
    sample = sample if baseline is None else sample - baseline
    fixed = jax.lax.stop_gradient(sample) if xp is jnp else sample
    spread = fixed.std(ddof=1) if len(sample) > 1 else xp.nan
    return Measure(sample.mean(), xp.asarray(spread / len(sample) ** 0.5, sample.dtype))
