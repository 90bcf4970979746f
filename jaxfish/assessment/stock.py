"""One stock's assessment: its summary, reference points, catch options and retrospective."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.assessment.baranov import aged, ratio
from jaxfish.assessment.cohorts import vpa
from jaxfish.assessment.profile import AgeProfile, ReferencePoint
from jaxfish.assessment.tuning import laurec_shepherd
from jaxfish.core.errors import require_count
from jaxfish.core.model import Scalar
from jaxfish.core.tables import labelled

if TYPE_CHECKING:
    import xarray

_BIOLOGY = ("natural_mortality", "stock_weight", "catch_weight", "maturity")
_TIMING = ("f_before_spawning", "m_before_spawning")
_RECENT = 3  # the years that a forecast averages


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
            tables[name] = jnp.asarray(table.to_numpy(), float)
        index, timing, fleets = np.zeros((0, len(years), len(ages))), np.zeros((0, 2)), ()
        if "survey_catch" in data:
            index = (
                data["survey_catch"] / data["survey_effort"].where(data["survey_effort"] > 0)
            ).values
            timing = np.stack([data["survey_start"].values, data["survey_end"].values], axis=1)
            fleets = tuple(data["fleet"].values.tolist())
        for name, values in {
            "catch_numbers": data["catch_numbers"].values,
            "index": index,
            "timing": timing,
        }.items():
            tables[name] = jnp.asarray(values, float)
        return cls(**tables, years=years, ages=ages, fleets=fleets)

    def until(self, year: int) -> "StockData":
        """The data as they stood in `year`."""
        years = range(self.years.start, year + 1)
        tables = ("catch_numbers", "index", *_BIOLOGY, *_TIMING)
        cut = {name: getattr(self, name)[..., : len(years), :] for name in tables}
        return dataclasses.replace(self, years=years, **cut)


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
        return self.numbers[:, 0]

    @property
    def spawning_biomass(self) -> Float[Array, " year"]:
        data = self.data
        before = self.fishing_mortality * data.f_before_spawning
        before += data.natural_mortality * data.m_before_spawning
        return jnp.sum(self.numbers * jnp.exp(-before) * data.stock_weight * data.maturity, axis=1)

    @property
    def mean_f(self) -> Float[Array, " year"]:
        low, high = (age - self.data.ages.start for age in self.mean_f_ages)
        return self.fishing_mortality[:, low : high + 1].mean(axis=1)

    @property
    def catch(self) -> Float[Array, " year"]:
        return jnp.nansum(self.data.catch_numbers * self.data.catch_weight, axis=1)

    def profile(self) -> AgeProfile:
        """The means of the last three years, with selectivity scaled to a mean F of 1."""
        selectivity = ratio(self.fishing_mortality, self.mean_f[:, None])[-_RECENT:].mean(axis=0)
        means = {
            name: getattr(self.data, name)[-_RECENT:].mean(axis=0) for name in _BIOLOGY + _TIMING
        }
        return AgeProfile(selectivity, **means, plus_group=self.plus_group).checked()

    def stock_and_recruits(self) -> tuple[Array, Array]:
        """Spawning biomass and the recruits that it gave, less the last two, which are unsure."""
        lag, count = self.data.ages.start, len(self.numbers) - 2
        return self.spawning_biomass[: max(count - lag, 0)], self.recruits[lag:count]

    def reference_points(self, spawning_cap: Scalar = jnp.inf) -> dict[str, ReferencePoint]:
        profile, pairs = self.profile(), self.stock_and_recruits()
        points = {
            "F0.1": profile.f_slope(0.1),
            "Fmax": profile.f_max(),
            "F35%SPR": profile.f_spr(0.35),
        }
        for name, percentile in (("Flow", 10.0), ("Fmed", 50.0), ("Fhigh", 90.0)):
            if len(pairs[0]):
                points[name] = profile.f_replacement(*pairs, percentile, spawning_cap)
        return points

    def forecast(self, f: Scalar) -> tuple[Array, Array]:
        """The catch at `f` in the year after the data, and the spawning biomass a year later.

        Recruits are the geometric mean of the last ten years that are sure.
        """
        recent = self.recruits[:-2][-10:] if len(self.numbers) > 2 else self.recruits
        recruits = jnp.exp(jnp.mean(jnp.log(jnp.where(recent > 0, recent, 1)), where=recent > 0))
        survival = jnp.exp(-self.fishing_mortality[-1] - self.data.natural_mortality[-1])
        profile, numbers = (
            self.profile(),
            aged(self.numbers[-1] * survival, recruits, self.plus_group),
        )
        return profile.catch(numbers, f), profile.spawning_biomass(
            profile.next_year(numbers, f, recruits), f
        )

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


class Retrospective(NamedTuple):
    """The assessments with 1, 2... last years peeled off, and Mohn's rho by quantity."""

    peels: list[Assessment]
    mohns_rho: dict[str, Array]


def assess(
    data: "StockData | xarray.Dataset",
    *,
    mean_f_ages: tuple[int, int] | None = None,
    terminal_f: Any = None,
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


def retrospective(full: Assessment, peels: int = 5, **options: Any) -> Retrospective:
    """Assess again without the last years. `options` should be those that `full` was made with.

    Mohn's rho is the mean relative gap between a peel's last year and `full` in that year.
    """
    years = full.data.years
    if require_count("peels", peels) > len(years) - 5:
        raise ValueError(f"{len(years)} years are too few for {peels} peels, which must leave 5.")
    options = {"mean_f_ages": full.mean_f_ages, **options}
    runs = [assess(full.data.until(years[-1] - peel), **options) for peel in range(1, peels + 1)]

    def rho(name: str) -> Array:
        ends = jnp.stack([getattr(run, name)[-1] for run in runs])
        return jnp.mean(ends / getattr(full, name)[-2::-1][:peels] - 1)

    return Retrospective(
        runs, {name: rho(name) for name in ("recruits", "spawning_biomass", "mean_f")}
    )


def _main_ages(data: StockData) -> tuple[int, int]:
    mass = np.nansum(np.asarray(data.catch_numbers * data.catch_weight), axis=0).cumsum()
    low, high = np.searchsorted(mass, [0.1 * mass[-1], 0.9 * mass[-1]])
    return data.ages[low], data.ages[high]
