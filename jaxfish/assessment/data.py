"""The inputs of one stock's assessment."""

import dataclasses
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfish.assessment.catch_at_age.plus_group import lowered_plus_group, pooled, summed_from
from jaxfish.assessment.checks.doubts import cells, doubt, spans
from jaxfish.assessment.checks.inputs import check_landings
from jaxfish.core.errors import Tree
from jaxfish.core.jit.tracing import numpy_unless_traced, on_device
from jaxfish.core.model import as_array, precision

if TYPE_CHECKING:
    import pandas
    import xarray

BIOLOGY = ("natural_mortality", "stock_weight", "catch_weight", "maturity")
SPAWNING = ("f_before_spawning", "m_before_spawning")
YEARLY_TABLES = ("catch_numbers", "index", *BIOLOGY, *SPAWNING)


class _Surveys(NamedTuple):
    values: Float[np.ndarray, "fleet year age"]
    timing: Float[np.ndarray, "fleet 2"]
    names: tuple[str, ...]


class StockData(eqx.Module):
    """The inputs of one stock's assessment, usually made by `from_xarray`.

    Numbers and weights may have any units. Every mass in the results is their product, so
    thousands and kilograms give tonnes.

    Attributes:
        catch_numbers: `(years, ages)`, with NaN where a catch is missing.
        natural_mortality: M a year, `(years, ages)`.
        stock_weight: of one fish in the stock, `(years, ages)`.
        catch_weight: of one fish in the catch, `(years, ages)`.
        maturity: the share that is mature, `(years, ages)`.
        f_before_spawning: the share of the year's F that comes before spawning, `(years, ages)`.
        m_before_spawning: the same for M.
        index: each survey's catch per unit of effort, `(fleets, years, ages)`, with NaN for a gap.
        timing: each survey's start and end as shares of the year, `(fleets, 2)`.
        years: those of the rows.
        ages: those of the columns.
        fleets: the surveys' names.
        biomass_index: indices of biomass, `(biomass fleets, years, 1)`, or None. Only the
            state-space assessment reads them.
        biomass_timing: their start and end, `(biomass fleets, 2)`, or None.
        biomass_fleets: their names.
    """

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
    biomass_index: Float[Array, "biomass_fleet year 1"] | None = None
    biomass_timing: Float[Array, "biomass_fleet 2"] | None = None
    biomass_fleets: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def from_xarray(
        cls, dataset: "xarray.Dataset", *, all_surveys: bool = False, plus_age: int | None = None
    ) -> "StockData":
        """Take the inputs from a dataset, cut to the years and ages that have catches.

        A missing weight, maturity or mortality takes the last one before it, or else the next. A
        plus group that is lower in some years is lowered in all. Both draw a warning.

        Args:
            dataset: as `io.read_lowestoft` returns it.
            all_surveys: keep what a VPA cannot use: indices of biomass, and surveys in other years.
            plus_age: pool all older ages with this one, with their biology weighted by the catch.

        Returns:
            The inputs, with no gap in the biology.
        """
        if absent := [name for name in ("catch_numbers", *BIOLOGY) if name not in dataset]:
            raise ValueError(f"An assessment needs {', '.join(absent)} too.")
        years, ages = _with_catches(dataset["catch_numbers"])
        years = _with_surveys(dataset, years) if all_surveys else years
        in_years = dataset.reindex(year=list(years)).transpose(..., "year", "age")
        data = in_years.reindex(age=list(ages))
        check_landings(data)
        if "biomass_index" in data and not all_surveys:
            names = ", ".join(map(repr, data["biomass_fleet"].values.tolist()))
            doubt(f"The VPA is tuned to numbers at age, and skips each index of biomass: {names}.")
        catch = data["catch_numbers"].values
        ages = _up_to_plus_group(catch, years, ages, plus_age)
        last = len(ages) - 1
        tables = {
            name: pooled(biology_table(data, name), catch, last) for name in (*BIOLOGY, *SPAWNING)
        }
        tables["catch_numbers"] = summed_from(catch, last)
        tables["index"], tables["timing"], fleets = _surveys(in_years, ages)
        biomass_fleets: tuple[str, ...] = ()
        if "biomass_index" in data and all_surveys:
            tables["biomass_index"], tables["biomass_timing"], biomass_fleets = _of_biomass(data)
        arrays = {name: on_device(as_array(table, precision())) for name, table in tables.items()}
        return cls(**arrays, years=years, ages=ages, fleets=fleets, biomass_fleets=biomass_fleets)

    def until(self, year: int) -> "StockData":
        """The data as they stood in an earlier year.

        Args:
            year: the last to keep.

        Returns:
            A copy without the later years.
        """
        if year < self.years.start:
            raise ValueError(f"The data begin in {self.years.start}, so none are left in {year}.")
        years = range(self.years.start, min(year + 1, self.years.stop))
        tables = {name: getattr(self, name) for name in (*YEARLY_TABLES, "biomass_index")}
        return dataclasses.replace(self, years=years, **in_rows(tables, 0, len(years)))


@numpy_unless_traced
def in_rows(xp: ModuleType, tables: Tree, start: int, stop: int | None) -> Tree:
    """Rows `start` to `stop` of each table by year and age."""
    return jax.tree.map(lambda table: table[..., start:stop, :], tables)


def catch_mass(data: StockData) -> Float[np.ndarray, "year age"]:
    """Numbers times weights, with 0 for a missing catch."""
    return np.nan_to_num(np.asarray(data.catch_numbers) * np.asarray(data.catch_weight))


def column_at_share(data: StockData, share: float) -> int:
    """The age's column at which the catch's mass, summed from the youngest, reaches `share`."""
    mass = catch_mass(data).sum(axis=0).cumsum()
    return int(np.searchsorted(mass, share * mass[-1]))


def _with_catches(catch: "xarray.DataArray") -> tuple[range, range]:
    """The years and the ages from the first with a catch to the last."""
    seen = catch.notnull()
    if not seen.any():
        raise ValueError("Every catch is missing.")
    held = catch["year"][seen.any("age")], catch["age"][seen.any("year")]
    years, ages = (range(int(labels.min()), int(labels.max()) + 1) for labels in held)
    return years, ages


def _with_surveys(dataset: "xarray.Dataset", years: range) -> range:
    """`years`, widened to hold every year of every survey."""
    held = [years[0], years[-1]]
    for name in {"survey_catch", "biomass_index"} & dataset.keys():
        held += dataset[name].dropna("year", how="all")["year"].values.tolist()
    return range(min(held), max(held) + 1)


def _up_to_plus_group(catch: np.ndarray, years: range, ages: range, plus_age: int | None) -> range:
    """`ages` up to `plus_age`, or to the lowest plus group of any year."""
    if lowered := lowered_plus_group(catch):
        ages = ages[: lowered.column + 1]
        doubt(
            f"In {spans(np.array(years)[lowered.years])}, the catch at age {ages[-1]} seems to "
            f"hold all older fish too. The plus group is taken as {ages[-1]}+ in every year."
        )
    if plus_age is None:
        return ages
    if plus_age not in ages[1:]:
        raise ValueError(f"plus_age must lie in {ages[0] + 1}-{ages[-1]}, not at {plus_age}.")
    return ages[: ages.index(plus_age) + 1]


def biology_table(data: "xarray.Dataset", name: str) -> np.ndarray:
    """One table without gaps. A stock spawns on 1 January unless its data say otherwise."""
    catch = data["catch_numbers"]
    if name not in data:
        return np.zeros(catch.shape)
    given = cast("pandas.DataFrame", data[name].to_pandas())
    table, caught = given.ffill().bfill(), catch.values > 0
    if name == "catch_weight":
        table.loc[:, ~caught.any(axis=0)] = table.fillna(0)  # an age that is never caught
    if table.isna().any(axis=None):
        raise ValueError(f"{name} is missing in every year at age {table.isna().any().idxmax()}.")
    if name != "catch_weight":
        # Years before the first catch or after the last are there for a survey's sake.
        unfished = catch.isnull().all("age").values
        caught |= (np.cumprod(unfished) | np.cumprod(unfished[::-1])[::-1]).astype(bool)[:, None]
    if (gaps := given.isna().to_numpy() & caught).any():
        where = cells(gaps, list(given.index), list(given.columns))
        doubt(f"Missing values of {name} were taken from the years beside them: {where}.")
    return table.to_numpy()


def _surveys(data: "xarray.Dataset", ages: range) -> _Surveys:
    """Catch per unit of effort. Ages past the catch's join its plus group."""
    if "survey_catch" not in data:
        return _Surveys(np.zeros((0, data.sizes["year"], len(ages))), np.zeros((0, 2)), ())
    if "fleet" not in data.dims:  # as `.sel` leaves a single one
        data = data.expand_dims("fleet")
    data = data.reindex(age=list(range(ages.start, int(data["age"].max()) + 1)))
    index = data["survey_catch"] / data["survey_effort"].where(data["survey_effort"] > 0)
    timing = np.stack([data["survey_start"].values, data["survey_end"].values], axis=1)
    names = tuple(data["fleet"].values.tolist())
    return _Surveys(summed_from(index.values, len(ages) - 1), timing, names)


def _of_biomass(data: "xarray.Dataset") -> _Surveys:
    """The indices of biomass, as surveys of a single age."""
    if "biomass_fleet" not in data.dims:
        data = data.expand_dims("biomass_fleet")
    timing = np.stack([data["biomass_start"].values, data["biomass_end"].values], axis=1)
    names = tuple(data["biomass_fleet"].values.tolist())
    return _Surveys(data["biomass_index"].values[:, :, None], timing, names)
