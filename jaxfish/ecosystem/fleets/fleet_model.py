"""Fleets, the stocks that they fish, and what a run of them returns."""

from collections.abc import Callable
from operator import index
from types import ModuleType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import Model, Scalar
from jaxfish.core.tables import labelled
from jaxfish.ecosystem.discounting import present_value
from jaxfish.ecosystem.fleets.yearly_stock import YearlyPredation, YearlyStock
from jaxfish.ecosystem.quantities import (
    MOST_AGES,
    TINY,
    quantity,
    setting,
    with_value,
)

if TYPE_CHECKING:
    import xarray


class EffortSteps(Model):
    """Effort goes up by the share `step`, to at most 1, if the catch was below target; else down.

    A `smoothing` above zero blends the two over that relative gap, which gives useful gradients.
    """

    step: Scalar = quantity(0.1, high=1)
    smoothing: Scalar = quantity(0.0)

    def __call__(self, effort: Array, catch: Array, target: Array) -> Array:
        smooth = self.smoothing > 0
        gap = (target - catch) / (abs(target) + catch + 1) / jnp.where(smooth, self.smoothing, 1)
        direction = jnp.where(smooth, jnp.tanh(gap), jnp.where(catch < target, 1, -1))
        return jnp.minimum(effort * (1 + self.step * direction), 1)


class Fleet(Model):
    """`vessels` alike, each with F = catchability × effort on its `stock` from `first_age`.

    `rule(effort, catch, target)` gives next year's effort, and may be any JAX function.
    """

    stock: str = setting()
    first_age: int = setting(low=1, high=MOST_AGES)
    vessels: Scalar = quantity()
    catchability: Scalar = quantity(unit="1/year", low=TINY)
    fixed_cost: Scalar = quantity(unit="NOK/year")
    variable_cost: Scalar = quantity(unit="NOK/year", low=TINY)
    effort: Scalar = quantity(high=1)
    rule: Callable[[Array, Array, Array], Array] = eqx.field(default_factory=EffortSteps)


class FleetModel(Model):
    """Any stocks and fleets by name. `learning` is the weight of the newest observed growth."""

    stocks: dict[str, YearlyStock]
    fleets: dict[str, Fleet]
    predation: YearlyPredation | None = None
    discount: Scalar = quantity(0.07, "1/year")
    learning: Scalar = quantity(0.5, high=1)

    def changed(self, changes: dict[str, Any]) -> "FleetModel":
        """A copy with new values at paths such as "stocks.capelin.share_eaten"."""
        model = self
        for path, value in changes.items():
            model = with_value(model, path.split("."), value)
        return model


class FleetRun(eqx.Module):
    """Series by stock or by fleet, in thousand tonnes and million NOK. Years count from 1."""

    biomass: dict[str, Float[Array, "... year"]]
    catch: dict[str, Float[Array, "... year"]]
    effort: dict[str, Float[Array, "... year"]]
    revenue: dict[str, Float[Array, "... year"]]
    cost: dict[str, Float[Array, "... year"]]
    discount: Array

    @property
    def profit(self) -> dict[str, Array]:
        return _profit(self.revenue, self.cost)

    def mean_catch(self, first_year: int, years: int = 15) -> dict[str, Array]:
        return _mean_catch(self.catch, index(first_year), index(years))

    def present_value(self, first_year: int, years: int = 15) -> dict[str, Array]:
        """Each fleet's profit over a period, discounted continuously to its first year."""
        return _present_value(self.profit, self.discount, index(first_year), index(years))

    def to_xarray(self) -> "xarray.Dataset":
        units = {"biomass": "thousand tonnes", "catch": "thousand tonnes", "effort": "1"}
        tables = {}
        for field in (*units, "revenue", "cost", "profit"):
            for name, values in getattr(self, field).items():
                leading = (
                    ["replicate"]
                    if values.ndim == 2
                    else [f"case_{i}" for i in range(values.ndim - 1)]
                )
                tables[f"{name}_{field}"] = (
                    [*leading, "year"],
                    values,
                    units.get(field, "million NOK"),
                )
        return labelled(tables, {"year": (range(1, values.shape[-1] + 1), "")})

    def __repr__(self) -> str:
        return f"FleetRun({', '.join(self.catch)}; shape {next(iter(self.catch.values())).shape})"


@numpy_unless_traced
def _profit(xp: ModuleType, revenue: dict[str, Array], cost: dict[str, Array]) -> dict[str, Array]:
    return {name: revenue[name] - cost[name] for name in revenue}


@numpy_unless_traced
def _mean_catch(
    xp: ModuleType, catch: dict[str, Array], first_year: int, years: int
) -> dict[str, Array]:
    return {name: _period(own, first_year, years).mean(-1) for name, own in catch.items()}


@numpy_unless_traced
def _present_value(
    xp: ModuleType, profit: dict[str, Array], discount: Array, first_year: int, years: int
) -> dict[str, Array]:
    rate = xp.expm1(discount)
    return {
        name: present_value(xp, _period(own, first_year, years), rate)
        for name, own in profit.items()
    }


def _period(series: Array, first_year: int, years: int) -> Array:
    if not 1 <= first_year <= first_year + years - 1 <= series.shape[-1]:
        raise ValueError(f"The period must lie within the years 1-{series.shape[-1]}.")
    return series[..., first_year - 1 : first_year - 1 + years]
