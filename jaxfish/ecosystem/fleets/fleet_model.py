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
from jaxfish.core.ranges import DISCOUNT, TINY
from jaxfish.core.tables import labelled
from jaxfish.ecosystem.discounting import present_value
from jaxfish.ecosystem.fleets.yearly_stock import YearlyPredation, YearlyStock
from jaxfish.ecosystem.quantities import MOST_AGES, quantity, setting, with_values

if TYPE_CHECKING:
    import xarray


class EffortSteps(Model):
    """A fleet's rule: raise the effort by a share if the catch was below target, and else lower it.

    Attributes:
        step: that share. The effort never rises above 1.
        smoothing: above zero, this blends the rise and the fall over such a relative gap between
            catch and target, which gives useful gradients.
    """

    step: Scalar = quantity(0.1, high=1)
    smoothing: Scalar = quantity(0.0)

    def __call__(self, effort: Array, catch: Array, target: Array) -> Array:
        smooth = self.smoothing > 0
        gap = (target - catch) / (abs(target) + catch + 1) / jnp.where(smooth, self.smoothing, 1)
        direction = jnp.where(smooth, jnp.tanh(gap), jnp.where(catch < target, 1, -1))
        return jnp.minimum(effort * (1 + self.step * direction), 1)


class Fleet(Model):
    """Vessels that are all alike, and fish one stock.

    $$
    F = n q E
    $$

    Attributes:
        stock: the name of the stock that it fishes.
        first_age: the youngest age that it catches. All older ones have the same $F$.
        vessels: $n$, their number.
        catchability: $q$, the fishing mortality from one vessel at full effort.
        fixed_cost: of one vessel.
        variable_cost: of one vessel at full effort.
        effort: $E$ in the first year, as a share of full effort.
        rule: `rule(effort, catch, target)` gives next year's effort from this year's, and from the
            catch and its target in kg. It may be any JAX function.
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
    r"""Stocks by age, and fleets that learn their growth and adjust effort (Link and Tol 2006).

    Each fleet aims at the catch

    $$
    h = (\delta - r (1 - 2 B / K)) \, B \, \max(p q B / c - 1, 0)
    $$

    where $B$, $K$ and $p$ are its stock's biomass, `capacity` and `mean_price`, $q$ and $c$ are its
    own `catchability` and `variable_cost`, and $r$ is the growth rate that the fishers believe in.

    Attributes:
        stocks: by name.
        fleets: by name.
        predation: of one stock on another, if there is any.
        discount: $\delta$, a continuous rate.
        learning: the weight in $r$ of the newest observed growth.
    """

    stocks: dict[str, YearlyStock]
    fleets: dict[str, Fleet]
    predation: YearlyPredation | None = None
    discount: Scalar = quantity(0.07, "1/year", within=DISCOUNT)
    learning: Scalar = quantity(0.5, high=1)

    def changed(self, changes: dict[str, Any]) -> "FleetModel":
        """A copy with some values changed.

        Args:
            changes: new values by path, such as `{"stocks.capelin.share_eaten": 0.5}`.

        Returns:
            The changed model.
        """
        return with_values(self, changes)


class FleetRun(eqx.Module):
    """What `run_fleets` returns. Each series is `(years,)` or `(replicates, years)`, from year 1.

    Attributes:
        biomass: by stock, at the start of the year, in thousand tonnes.
        catch: by fleet, in thousand tonnes.
        effort: by fleet, as a share of full effort.
        revenue: by fleet, in million NOK.
        cost: by fleet, in million NOK.
        discount: the model's continuous rate, per year.
    """

    biomass: dict[str, Float[Array, "... year"]]
    catch: dict[str, Float[Array, "... year"]]
    effort: dict[str, Float[Array, "... year"]]
    revenue: dict[str, Float[Array, "... year"]]
    cost: dict[str, Float[Array, "... year"]]
    discount: Array

    @property
    def profit(self) -> dict[str, Array]:
        """Revenue less cost, by fleet, in million NOK."""
        return _profit(self.revenue, self.cost)

    def mean_catch(self, first_year: int, years: int = 15) -> dict[str, Array]:
        """Each fleet's mean catch over a period.

        Args:
            first_year: of the period, counted from 1.
            years: its length.

        Returns:
            By fleet, thousand tonnes a year, for each replicate if there are any.
        """
        return _mean_catch(self.catch, index(first_year), index(years))

    def present_value(self, first_year: int, years: int = 15) -> dict[str, Array]:
        """Each fleet's profit over a period, discounted continuously to its first year.

        Args:
            first_year: of the period, counted from 1.
            years: its length.

        Returns:
            By fleet, million NOK, for each replicate if there are any.
        """
        return _present_value(self.profit, self.discount, index(first_year), index(years))

    def to_xarray(self) -> "xarray.Dataset":
        """All the series, with their units.

        Returns:
            Variables such as `cod_biomass` and `trawlers_profit`, by year.
        """
        units = {"biomass": "thousand tonnes", "catch": "thousand tonnes", "effort": "1"}
        tables = {}
        for field in (*units, "revenue", "cost", "profit"):
            for name, values in getattr(self, field).items():
                unit = units.get(field, "million NOK")
                tables[f"{name}_{field}"] = (_axes(values), values, unit)
        return labelled(tables, {"year": (range(1, values.shape[-1] + 1), "")})

    def __repr__(self) -> str:
        return f"FleetRun({', '.join(self.catch)}; shape {next(iter(self.catch.values())).shape})"


def _axes(series: Array) -> list[str]:
    if series.ndim == 2:
        return ["replicate", "year"]
    return [*(f"case_{i}" for i in range(series.ndim - 1)), "year"]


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
