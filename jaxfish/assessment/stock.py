"""One stock's assessment: its summary, reference points and catch options."""

import dataclasses
from collections import OrderedDict
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxfish.assessment.baranov import aged
from jaxfish.assessment.cohorts import vpa
from jaxfish.assessment.profile import (
    AgeProfile,
    ReferencePoint,
    spawners_to_replace,
    standard_points,
)
from jaxfish.assessment.tuning import laurec_shepherd
from jaxfish.core.errors import Tree
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import numpy_unless_traced, on_device
from jaxfish.core.model import Scalar, as_array, precision
from jaxfish.core.tables import labelled

if TYPE_CHECKING:
    import xarray

_BIOLOGY = ("natural_mortality", "stock_weight", "catch_weight", "maturity")
_TIMING = ("f_before_spawning", "m_before_spawning")
YEARLY_TABLES = ("catch_numbers", "index", *_BIOLOGY, *_TIMING)

_RECENT = 3  # the years that a forecast averages
_UNSURE = 2  # the last year classes, which have hardly been caught yet
_RECRUITMENTS = 10  # the sure year classes that a forecast averages
_PERCENTILES = {"Flow": 10.0, "Fmed": 50.0, "Fhigh": 90.0}  # of recruits per spawning biomass
_MAIN_CATCH = 0.1, 0.9  # the shares of the catch's mass below the default ages of the mean F


class StockData(eqx.Module):
    """The inputs of an assessment, all years by ages. `index` has a leading axis of fleets."""

    catch_numbers: Float[Array, "year age"]
    natural_mortality: Float[Array, "year age"]
    stock_weight: Float[Array, "year age"]
    catch_weight: Float[Array, "year age"]
    maturity: Float[Array, "year age"]
    f_before_spawning: Float[Array, "year age"]
    m_before_spawning: Float[Array, "year age"]
    index: Float[Array, "fleet year age"]
    timing: Float[Array, "fleet 2"]
    years: range = eqx.field(static=True)
    ages: range = eqx.field(static=True)
    fleets: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def from_xarray(cls, dataset: "xarray.Dataset") -> "StockData":
        """From what `io.read_lowestoft` returns, cut to the years and ages that have catches.

        A missing weight, maturity or mortality takes the last one before it, or else the next.
        """
        if absent := [name for name in ("catch_numbers", *_BIOLOGY) if name not in dataset]:
            raise ValueError(f"An assessment needs {', '.join(absent)} too.")
        seen = dataset["catch_numbers"].notnull()
        if not seen.any():
            raise ValueError("Every catch is missing.")
        held = [
            dataset[own].values[seen.any(other).values]
            for own, other in (("year", "age"), ("age", "year"))
        ]
        years, ages = (range(int(labels.min()), int(labels.max()) + 1) for labels in held)
        data: Any = dataset.reindex(year=list(years), age=list(ages)).transpose(..., "year", "age")
        tables = {}
        for name in (*_BIOLOGY, *_TIMING):
            table = data.get(name, data["catch_numbers"].fillna(0) * 0).to_pandas().ffill().bfill()
            if table.isna().any(axis=None):
                raise ValueError(
                    f"{name} is missing in every year at age {table.isna().any().idxmax()}."
                )
            tables[name] = table.to_numpy()
        index, timing, fleets = np.zeros((0, len(years), len(ages))), np.zeros((0, 2)), ()
        if "survey_catch" in data:
            index = (
                data["survey_catch"] / data["survey_effort"].where(data["survey_effort"] > 0)
            ).values
            timing = np.stack([data["survey_start"].values, data["survey_end"].values], axis=1)
            fleets = tuple(data["fleet"].values.tolist())
        tables |= {"catch_numbers": data["catch_numbers"].values, "index": index, "timing": timing}
        arrays = {name: on_device(as_array(table, precision())) for name, table in tables.items()}
        return cls(**arrays, years=years, ages=ages, fleets=fleets)

    def until(self, year: int) -> "StockData":
        """The data as they stood in `year`."""
        years = range(self.years.start, year + 1)
        tables = {name: getattr(self, name) for name in YEARLY_TABLES}
        return dataclasses.replace(self, years=years, **in_years(tables, 0, len(years)))


class Assessment(eqx.Module):
    """A stock's history. Masses are the data's numbers times their weights."""

    data: StockData
    numbers: Float[Array, "year age"]
    fishing_mortality: Float[Array, "year age"]
    residuals: Float[Array, "fleet year age"] | None
    mean_f_ages: tuple[int, int] = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)

    @property
    def recruits(self) -> Float[Array, " year"]:
        return _summary(self).recruits

    @property
    def spawning_biomass(self) -> Float[Array, " year"]:
        return _summary(self).spawning_biomass

    @property
    def mean_f(self) -> Float[Array, " year"]:
        return _summary(self).mean_f

    @property
    def catch(self) -> Float[Array, " year"]:
        return _summary(self).catch

    def profile(self) -> AgeProfile:
        """The means of the last three years, with selectivity scaled to a mean F of 1."""
        means = _recent_means(self.data, self.fishing_mortality, self.mean_f)
        return AgeProfile(**means, plus_group=self.plus_group).checked()

    def stock_and_recruits(self) -> tuple[Array, Array]:
        """Spawning biomass and the recruits that it gave, less the last two, which are unsure."""
        return _lagged(self.spawning_biomass, self.recruits, self.data.ages.start)

    def reference_points(self, spawning_cap: Scalar = jnp.inf) -> dict[str, ReferencePoint]:
        profile, (spawners, recruits) = self.profile(), self.stock_and_recruits()
        dtype, replacing = profile.selectivity.dtype, OrderedDict()
        for name, percentile in _PERCENTILES.items() if len(spawners) else ():
            replacing[name] = spawners_to_replace(
                spawners, recruits, as_array(percentile, dtype), as_array(spawning_cap, dtype)
            )
        return dict(standard_points(profile, replacing))

    def forecast(self, f: Scalar) -> tuple[Array, Array]:
        """The catch at `f` in the year after the data, and the spawning biomass a year later.

        Recruits are the geometric mean of the last ten years that are sure.
        """
        survivors, recruits = _survivors_and_recruits(self)
        return _forecast(self.profile(), survivors, recruits, as_array(f, survivors.dtype))

    def to_xarray(self) -> "xarray.Dataset":
        tables: dict[str, tuple] = {
            "recruits": ("year", self.recruits, ""),
            "spawning_biomass": ("year", self.spawning_biomass, ""),
            "mean_f": ("year", self.mean_f, "1/year"),
            "catch": ("year", self.catch, ""),
            "numbers": (("year", "age"), self.numbers, ""),
            "fishing_mortality": (("year", "age"), self.fishing_mortality, "1/year"),
        }
        axes: dict[str, tuple] = {"year": (self.data.years, ""), "age": (self.data.ages, "year")}
        if self.residuals is not None:
            tables["residuals"] = (("fleet", "year", "age"), self.residuals, "")
            axes["fleet"] = (self.data.fleets, "")
        return labelled(tables, axes)

    def __repr__(self) -> str:
        years, ages = self.data.years, self.data.ages
        how = "untuned" if self.residuals is None else f"tuned to {len(self.data.fleets)} fleets"
        return f"Assessment({years[0]}-{years[-1]}, ages {ages[0]}-{ages[-1]}, {how})"


def assess(
    data: "StockData | xarray.Dataset",
    *,
    mean_f_ages: tuple[int, int] | None = None,
    terminal_f: ArrayLike | None = None,
    **options: Any,
) -> Assessment:
    """A VPA tuned to the surveys, or one from `terminal_f` if that is given.

    `mean_f_ages` are the first and last age of the mean F; by default the ages that hold the
    middle 80% of the catch's mass. `options` go to `laurec_shepherd` or to `vpa`.
    """
    data = data if isinstance(data, StockData) else StockData.from_xarray(data)
    low, high = _main_ages(data) if mean_f_ages is None else mean_f_ages
    if not data.ages[0] <= low <= high <= data.ages[-1]:
        raise ValueError(
            f"The ages of the mean F must lie in {data.ages[0]}-{data.ages[-1]}, not {low}-{high}."
        )
    inputs, residuals = (data.catch_numbers, data.natural_mortality), None
    if terminal_f is not None:
        numbers, f, _ = vpa(*inputs, terminal_f, **options)
    elif data.fleets:
        numbers, f, _, _, residuals, _, _ = laurec_shepherd(
            *inputs, data.index, data.timing, **options
        )
    else:
        raise ValueError("There is no survey to tune to, so give a terminal F.")
    return Assessment(data, numbers, f, residuals, (low, high), options.get("plus_group") != "none")


def _main_ages(data: StockData) -> tuple[int, int]:
    mass = np.nansum(
        np.asarray(data.catch_numbers) * np.asarray(data.catch_weight), axis=0
    ).cumsum()
    low, high = np.searchsorted(mass, [share * mass[-1] for share in _MAIN_CATCH])
    return data.ages[low], data.ages[high]


@numpy_unless_traced
def in_years(xp: ModuleType, tables: Tree, start: int, stop: int | None) -> Tree:
    """Rows `start` to `stop` of each table by year and age."""
    return jax.tree.map(lambda table: table[..., start:stop, :], tables)


class _Summary(NamedTuple):
    recruits: Float[Array, " year"]
    spawning_biomass: Float[Array, " year"]
    mean_f: Float[Array, " year"]
    catch: Float[Array, " year"]


@numpy_unless_traced
def _summary(xp: ModuleType, stock: Assessment) -> _Summary:
    data, numbers, f = stock.data, stock.numbers, stock.fishing_mortality
    before = f * data.f_before_spawning + data.natural_mortality * data.m_before_spawning
    low, high = (age - data.ages.start for age in stock.mean_f_ages)
    return _Summary(
        numbers[:, 0],
        xp.sum(numbers * xp.exp(-before) * data.stock_weight * data.maturity, axis=1),
        f[:, low : high + 1].mean(axis=1),
        xp.nansum(data.catch_numbers * data.catch_weight, axis=1),
    )


@numpy_unless_traced
def _recent_means(xp: ModuleType, data: StockData, f: Array, mean_f: Array) -> dict[str, Array]:
    fished = mean_f[:, None] > 0
    tables = {name: getattr(data, name) for name in (*_BIOLOGY, *_TIMING)}
    tables["selectivity"] = xp.where(fished, f / xp.where(fished, mean_f[:, None], 1), 0)
    return {name: table[-_RECENT:].mean(axis=0) for name, table in tables.items()}


@numpy_unless_traced
def _lagged(xp: ModuleType, spawners: Array, recruits: Array, lag: int) -> tuple[Array, Array]:
    sure = len(recruits) - _UNSURE
    return spawners[: max(sure - lag, 0)], recruits[lag:sure]


@numpy_unless_traced
def _survivors_and_recruits(xp: ModuleType, stock: Assessment) -> tuple[Array, Array]:
    """The numbers at the end of the last year, and the recruits to expect."""
    total = stock.fishing_mortality[-1] + stock.data.natural_mortality[-1]
    recruits = stock.numbers[:, 0]
    recent = recruits[:-_UNSURE][-_RECRUITMENTS:] if len(recruits) > _UNSURE else recruits
    logs = xp.log(xp.where(recent > 0, recent, 1))
    usual = xp.exp(logs.sum() / xp.sum(recent > 0, dtype=logs.dtype))
    return stock.numbers[-1] * xp.exp(-total), usual


@program
def _forecast(
    profile: AgeProfile, survivors: Array, recruits: Array, f: Array
) -> tuple[Array, Array]:
    numbers = aged(survivors, recruits, profile.plus_group)
    later = profile.next_year(numbers, f, recruits)
    return profile.catch(numbers, f), profile.spawning_biomass(later, f)
