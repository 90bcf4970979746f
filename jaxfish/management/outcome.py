"""What a closed-loop run returns, and how well it went."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.core.errors import unknown_name
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import Scalar, as_array, precision
from jaxfish.core.tables import labelled
from jaxfish.ecosystem.discounting import present_value
from jaxfish.models.capelin_cod import CapelinCod

if TYPE_CHECKING:
    import xarray

CLOSED = 1.0  # a quota below this many thousand tonnes is a closure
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
    """Trajectories by species: `outcome["cod"].catch`."""

    stocks: dict[str, Trajectory]
    first_ages: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def __getitem__(self, species: str) -> Trajectory:
        if species not in self.stocks:
            raise unknown_name("species", species, self.stocks)
        return self.stocks[species]

    def to_xarray(self) -> "xarray.Dataset":
        tables, axes = {}, {}
        for name, first_age in self.first_ages:
            *series, numbers = self[name]
            for field, values in zip(Trajectory._fields, series, strict=False):
                unit = "1/year" if field == "estimated_f" else "thousand tonnes"
                tables[f"{name}_{field}"] = (["replicate", "year"], values, unit)
            tables[f"{name}_numbers"] = (["replicate", "year", f"{name}_age"], numbers, "million")
            axes[f"{name}_age"] = (range(first_age, first_age + numbers.shape[-1]), "year")
            axes["year"] = (range(1, numbers.shape[1] + 1), "")
        return labelled(tables, axes)

    def __repr__(self) -> str:
        replicates, years = next(iter(self.stocks.values())).catch.shape[-2:]
        return f"Outcome({replicates} replicates of {years} years: {', '.join(self.stocks)})"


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
) -> dict[str, Measure]:
    """Measures such as "cod_mean_catch", and "present_value", over all but the first `skip` years.

    Catch variability is the mean yearly change over the mean catch. Closed years are a share.
    ICES's risks concern spawning biomass below its entry in `limits`, by default Blim: type 1 is
    the mean of the yearly probabilities, type 3 their maximum, and type 2 the probability of ever.
    """
    if unknown := (limits or {}).keys() - outcome.stocks.keys():
        raise unknown_name("species", min(unknown), outcome.stocks)
    if not all(0 <= skip < own.catch.shape[1] for own in outcome.stocks.values()):
        raise ValueError("skip must be zero or more, and leave at least one year.")
    outcome, limits = _without_first_years(outcome, int(skip)), _LIMITS | dict(limits or {})
    dtype = precision(outcome)
    measures: dict[str, Measure] = {}
    for name, own in outcome.stocks.items():
        limit = as_array(limits[name], dtype) if name in limits else None
        measures |= {f"{name}_{kind}": found for kind, found in _stock_measures(own, limit)}
    return measures | {"present_value": _value(profit(outcome), as_array(discount, dtype))}


@numpy_unless_traced
def _without_first_years(xp: ModuleType, outcome: Outcome, years: int) -> Outcome:
    return jax.tree.map(lambda series: series[:, years:], outcome)


@numpy_unless_traced
def _stock_measures(
    xp: ModuleType, own: Trajectory, limit: Array | None
) -> list[tuple[str, Measure]]:
    change, later_catch = abs(xp.diff(own.catch)).sum(axis=1), own.catch[:, 1:].sum(axis=1)
    fished = later_catch > 0
    samples = {
        "mean_biomass": own.biomass.mean(axis=1),
        "min_biomass": own.biomass.min(axis=1),
        "mean_spawning_biomass": own.spawning_biomass.mean(axis=1),
        "mean_catch": own.catch.mean(axis=1),
        "catch_variability": xp.where(fished, change / xp.where(fished, later_catch, 1), 0),
        "closed_years": (own.quota < CLOSED).mean(axis=1, dtype=own.catch.dtype),
    }
    if limit is not None:
        below = (own.spawning_biomass < limit).astype(own.catch.dtype)
        worst = below[:, xp.argmax(below.mean(axis=0))]
        samples |= {"risk_1": below.mean(axis=1), "risk_2": below.max(axis=1), "risk_3": worst}
    return [(kind, _measure(xp, sample)) for kind, sample in samples.items()]


@numpy_unless_traced
def _value(xp: ModuleType, profit: Array, discount: Array) -> Measure:
    return _measure(xp, present_value(xp, profit, discount))


def _measure(xp: ModuleType, sample: Array) -> Measure:
    fixed = jax.lax.stop_gradient(sample) if xp is jnp else sample
    spread = fixed.std(ddof=1) if len(sample) > 1 else xp.nan
    return Measure(sample.mean(), xp.asarray(spread / len(sample) ** 0.5, sample.dtype))
