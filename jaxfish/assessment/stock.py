"""One stock's assessment: its summary, reference points and catch options."""

import dataclasses
from collections import OrderedDict
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxfish.assessment.baranov import aged, mortality_to_spawning
from jaxfish.assessment.catch_at_age.cohorts import vpa, with_default_plus_group
from jaxfish.assessment.catch_at_age.gaps import filled, warn_of_gaps
from jaxfish.assessment.catch_at_age.tuning import laurec_shepherd
from jaxfish.assessment.checks.estimates import (
    check_closures,
    check_plus_group,
    check_result,
    check_tuning,
)
from jaxfish.assessment.checks.inputs import check_biology
from jaxfish.assessment.data import BIOLOGY, SPAWNING, StockData, column_at_share
from jaxfish.assessment.profile import (
    AgeProfile,
    ReferencePoint,
    spawners_to_replace,
    standard_points,
)
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import is_traced, numpy_unless_traced
from jaxfish.core.model import Scalar, as_array
from jaxfish.core.ranges import RATE
from jaxfish.core.tables import labelled

if TYPE_CHECKING:
    import xarray

Numbers = TypeVar("Numbers", Array, np.ndarray)

_RECENT = 3  # the years that a forecast averages
_UNSURE = 2  # the last year classes, which have hardly been caught yet
_RECRUITMENTS = 10  # the sure year classes that a forecast averages
_PERCENTILES = {"Flow": 10.0, "Fmed": 50.0, "Fhigh": 90.0}  # of recruits per spawning biomass
_MAIN_CATCH = 0.1, 0.9  # the shares of the catch's mass below the default ages of the mean F


class Assessment(eqx.Module):
    """A stock's estimated history, as `assess` returns it.

    Numbers are in the unit of the catch numbers, and masses are those times the data's weights.

    Attributes:
        data: the inputs.
        numbers: on 1 January, `(years, ages)`.
        fishing_mortality: F a year, `(years, ages)`.
        residuals: of each survey, in logarithms, `(fleets, years, ages)`. They are NaN where a cell
            was not used, and None if no survey by age was.
        mean_f_ages: the first and last age of `mean_f`.
        plus_group: whether the last age holds all older fish too.
    """

    data: StockData
    numbers: Float[Array, "year age"]
    fishing_mortality: Float[Array, "year age"]
    residuals: Float[Array, "fleet year age"] | None
    mean_f_ages: tuple[int, int] = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True)

    @property
    def recruits(self) -> Float[Array, " year"]:
        """The numbers at the first age on 1 January, `(years,)`."""
        return _summary(self).recruits

    @property
    def spawning_biomass(self) -> Float[Array, " year"]:
        """The mass of the mature fish at the time of spawning, `(years,)`."""
        return _summary(self).spawning_biomass

    @property
    def mean_f(self) -> Float[Array, " year"]:
        """The plain mean of F a year over the `mean_f_ages`, `(years,)`."""
        return _summary(self).mean_f

    @property
    def catch(self) -> Float[Array, " year"]:
        """The mass of the reported catch, `(years,)`. A missing cell counts as estimated."""
        return _summary(self).catch

    def profile(self) -> AgeProfile:
        """The present biology and selectivity by age.

        Returns:
            The means of the last three years; for selectivity, of the last three with a fishery.
                Its `f` is the mean F.
        """
        means = _recent_means(self.data, self.fishing_mortality, self.mean_f)
        first_age = self.data.ages.start
        return AgeProfile(**means, plus_group=self.plus_group, first_age=first_age).checked()

    def stock_and_recruits(self) -> tuple[Array, Array]:
        """The pairs for a stock-recruitment curve, less the last two, which are unsure.

        Returns:
            The spawning biomass and the recruits that it gave, each `(pairs,)`.
        """
        return _lagged(self.spawning_biomass, self.recruits, self.data.ages.start)

    def reference_points(self, spawning_cap: Scalar = jnp.inf) -> dict[str, ReferencePoint]:
        """The usual reference points of the `profile`, as mean F a year.

        Args:
            spawning_cap: for Flow, Fmed and Fhigh, a larger spawning biomass counts as this.

        Returns:
            "F0.1", "Fmax" and "F35%SPR" by name; and "Flow", "Fmed" and "Fhigh" too, if
                `stock_and_recruits` has any pairs.
        """
        profile, (spawners, recruits) = self.profile(), self.stock_and_recruits()
        dtype, replacing = profile.selectivity.dtype, OrderedDict()
        if len(spawners):
            cap = as_array(spawning_cap, dtype)
            for name, percentile in _PERCENTILES.items():
                level = as_array(percentile, dtype)
                replacing[name] = spawners_to_replace(spawners, recruits, level, cap)
        return dict(standard_points(profile, replacing))

    def forecast(self, f: Scalar) -> tuple[Array, Array]:
        """A catch option for the year after the data.

        Recruits are the geometric mean of the ten years before the last two, which are unsure.

        Args:
            f: the mean F a year, in that year and the next.

        Returns:
            The mass of that year's catch, and the spawning biomass a year later.
        """
        RATE.require("f", f)
        survivors, recruits = _survivors_and_recruits(self)
        return _forecast(self.profile(), survivors, recruits, as_array(f, survivors.dtype))

    def to_xarray(self) -> "xarray.Dataset":
        """The assessment as labelled tables.

        Returns:
            The summary by year, and N, F and the residuals by year and age. The biology comes too,
                so that an operating model can be built from it.
        """
        tables: dict[str, tuple] = {
            "recruits": ("year", self.recruits, ""),
            "spawning_biomass": ("year", self.spawning_biomass, ""),
            "mean_f": ("year", self.mean_f, "1/year"),
            "catch": ("year", self.catch, ""),
            "numbers": (("year", "age"), self.numbers, ""),
            "fishing_mortality": (("year", "age"), self.fishing_mortality, "1/year"),
        }
        for name in (*BIOLOGY, *SPAWNING, "catch_numbers"):
            tables[name] = ("year", "age"), getattr(self.data, name), ""
        low, high = self.mean_f_ages
        tables["in_mean_f"] = "age", [int(low <= age <= high) for age in self.data.ages], ""
        tables["plus_group"] = (), int(self.plus_group), ""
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
    """Assess a stock by a VPA, which is tuned to its surveys unless a terminal F is given.

    Each doubt about the data or the result is an `AssessmentWarning`. Under `jit`, `vmap` or
    `grad`, the result is not checked.

    Args:
        data: a `StockData`, or a dataset from `io.read_lowestoft`.
        mean_f_ages: the first and last age of the mean F. By default, the ages that hold the middle
            80% of the catch's mass; a traced catch has no default.
        terminal_f: the last year's F, as one number or `(ages,)`.
        **options: those of `laurec_shepherd`, or with a terminal F those of `vpa`. The plus group
            is "linked" unless they set the oldest-age rule.

    Returns:
        The stock's history, from which reference points and forecasts follow.
    """
    if options.get("method") == "state-space":
        raise ValueError("assess is the VPA. For the state-space model, call assess_state_space.")
    data = data if isinstance(data, StockData) else StockData.from_xarray(data)
    check_biology(data)
    if not is_traced(data.catch_numbers):
        warn_of_gaps(data.catch_numbers, data.years, data.ages)
    options = with_default_plus_group(options)
    result = unchecked(data, mean_f_ages=mean_f_ages, terminal_f=terminal_f, **options)
    if is_traced(result):
        return result

    catch = filled(data.catch_numbers, result.plus_group)  # once, for all the reruns

    def rerun(data: StockData, **changes: ArrayLike | None) -> Assessment:
        data = dataclasses.replace(data, catch_numbers=catch)
        # A rerun that runs off is no error: it shows how loosely the data hold the stock.
        changed = options | changes | {"throw": False}
        return unchecked(data, mean_f_ages=result.mean_f_ages, **changed)

    linked = options["plus_group"] == "linked"
    check_result(result)
    check_closures(result, linked)
    if linked:
        check_plus_group(result)
    if terminal_f is None:
        check_tuning(result, rerun, options)
    return result


def unchecked(
    data: StockData,
    *,
    mean_f_ages: tuple[int, int] | None = None,
    terminal_f: ArrayLike | None = None,
    **options: Any,
) -> Assessment:
    """`assess` without the warnings, for its own reruns and for the peels."""
    ages = checked_mean_f_ages(data, mean_f_ages)
    options = with_default_plus_group(options)
    catch, plus_group = data.catch_numbers, options["plus_group"] != "none"
    if not is_traced(catch):
        catch = filled(catch, plus_group)  # here, so that the VPA does not warn of the gaps again
    if terminal_f is not None:
        numbers, f, _ = vpa(catch, data.natural_mortality, terminal_f, **options)
        return Assessment(data, numbers, f, None, ages, plus_group)
    if not data.fleets:
        raise ValueError("There is no survey to tune to, so give a terminal F.")
    tuned = laurec_shepherd(catch, data.natural_mortality, data.index, data.timing, **options)
    return Assessment(
        data, tuned.numbers, tuned.fishing_mortality, tuned.residuals, ages, plus_group
    )


def checked_mean_f_ages(data: StockData, given: tuple[int, int] | None) -> tuple[int, int]:
    if given is None and is_traced(data.catch_numbers, data.catch_weight):
        raise ValueError("Pass mean_f_ages: jit, vmap and grad hide the catch that would set them.")
    main_ages = (data.ages[column_at_share(data, share)] for share in _MAIN_CATCH)
    low, high = main_ages if given is None else given
    if not data.ages[0] <= low <= high <= data.ages[-1]:
        raise ValueError(
            f"The ages of the mean F must lie in {data.ages[0]}-{data.ages[-1]}, not {low}-{high}."
        )
    return low, high


def implied_catch(xp: ModuleType, numbers: Numbers, f: Numbers, total: Numbers) -> Numbers:
    """Baranov's catch in numbers, in NumPy or in JAX."""
    return numbers * f * -xp.expm1(-total) / xp.where(total > 0, total, 1)


class _Summary(NamedTuple):
    recruits: Float[Array, " year"]
    spawning_biomass: Float[Array, " year"]
    mean_f: Float[Array, " year"]
    catch: Float[Array, " year"]


@numpy_unless_traced
def _summary(xp: ModuleType, stock: Assessment) -> _Summary:
    data, numbers, f = stock.data, stock.numbers, stock.fishing_mortality
    before = mortality_to_spawning(f, data)
    implied = implied_catch(xp, numbers, f, f + data.natural_mortality)
    catch = xp.where(xp.isnan(data.catch_numbers), implied, data.catch_numbers)
    low, high = (age - data.ages.start for age in stock.mean_f_ages)
    spawners = numbers * xp.exp(-before) * data.stock_weight * data.maturity
    return _Summary(
        recruits=numbers[:, 0],
        spawning_biomass=xp.sum(spawners, axis=1),
        mean_f=f[:, low : high + 1].mean(axis=1),
        catch=xp.sum(catch * data.catch_weight, axis=1),
    )


@numpy_unless_traced
def _recent_means(xp: ModuleType, data: StockData, f: Array, mean_f: Array) -> dict[str, Array]:
    fished = mean_f[:, None] > 0
    tables = {name: getattr(data, name) for name in (*BIOLOGY, *SPAWNING)}
    means = {name: table[-_RECENT:].mean(axis=0) for name, table in tables.items()}
    recent = fished & (xp.cumsum(fished[::-1], axis=0)[::-1] <= _RECENT)
    selectivity = xp.where(recent, f / xp.where(fished, mean_f[:, None], 1), 0)
    return means | {"selectivity": selectivity.sum(axis=0) / recent.sum(dtype=f.dtype)}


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
