"""An assessment that was made elsewhere, or saved: its tables of N, F and biology, as they are."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfish.assessment.checks.doubts import cells, doubt
from jaxfish.assessment.checks.inputs import check_biology
from jaxfish.assessment.data import BIOLOGY, SPAWNING, StockData, biology_table
from jaxfish.assessment.stock import Assessment, checked_mean_f_ages, implied_catch
from jaxfish.core.jit.tracing import on_device
from jaxfish.core.model import as_array, precision

if TYPE_CHECKING:
    import xarray

NEEDED = ("numbers", "fishing_mortality", "natural_mortality", "stock_weight", "maturity")

_MOST_F = 20.0  # a year; an old VPA may reach 5 at its oldest age, but a catch is far above
_MOST_MISFIT = 0.25  # median, in log survivors; a state-space model's noise is about half of it
_MOST_BIAS = 0.1  # of the same with their signs, which noise leaves near 0
_CLEARLY_WORSE = 5  # the last age's misfit as assumed, over that as the other kind of age
_ROUNDING = 0.02  # the misfit that printed tables may leave


def given_assessment(
    tables: "xarray.Dataset",
    mean_f_ages: tuple[int, int] | None = None,
    last_year: int | None = None,
    plus_group: bool | None = None,
) -> Assessment:
    """In the years that have both N and F. The catch follows from those by Baranov's equation."""
    if absent := [name for name in NEEDED if name not in tables]:
        remedy = " If jaxfish saved it, assess the stock again." if tables.attrs else ""
        raise ValueError(f"The assessment lacks {', '.join(absent)}.{remedy}")
    years, ages = _extent(tables, last_year)
    names = [name for name in (*NEEDED, *BIOLOGY, *SPAWNING) if name in tables]
    cut = tables[names].reindex(year=list(years), age=list(ages)).transpose("year", "age")
    numbers, f = cut["numbers"].values, cut["fishing_mortality"].values
    _require_possible(numbers, f, years, ages)
    if "catch_weight" not in cut:
        doubt("The assessment has no catch weights, so the stock weights stand for them.")
        cut["catch_weight"] = cut["stock_weight"]
    cut["catch_numbers"] = cut["numbers"] * cut["fishing_mortality"]  # shows what is fished
    biology = {name: biology_table(cut, name) for name in (*BIOLOGY, *SPAWNING)}
    total = f + biology["natural_mortality"]
    catch = implied_catch(np, numbers, f, total)
    if plus_group is None:
        plus_group = bool(tables.get("plus_group", True))
    _check_survival(numbers, total, plus_group)

    no_surveys = {"index": np.zeros((0, *f.shape)), "timing": np.zeros((0, 2))}
    arrays = {
        name: on_device(as_array(table, precision()))
        for name, table in (biology | no_surveys | {"catch_numbers": catch}).items()
    }
    data = StockData(**arrays, years=years, ages=ages, fleets=(), biomass_fleets=())
    check_biology(data)
    stock = on_device((as_array(numbers, precision()), as_array(f, precision())))
    return Assessment(data, *stock, None, _mean_f_ages(tables, data, mean_f_ages), plus_group)


def next_numbers(tables: "xarray.Dataset", past: Assessment) -> np.ndarray:
    """On the 1 January after `past`: the tables' own, or else the survivors and no recruits."""
    data = past.data
    total = np.asarray(past.fishing_mortality)[-1] + np.asarray(data.natural_mortality)[-1]
    survivors = np.concatenate([[0], np.asarray(past.numbers)[-1] * np.exp(-total)])
    survivors[-2] += past.plus_group * survivors[-1]
    listed = tables["numbers"].reindex(year=[data.years.stop], age=list(data.ages)).values.ravel()
    return np.where(listed > 0, listed, survivors[:-1])


def least_spawning_biomass(past: Assessment) -> float:
    """Bloss, which ICES takes as Blim where recruitment shows no sign of failing."""
    seen = np.asarray(past.spawning_biomass)
    return float(seen[seen > 0].min())


def _extent(tables: "xarray.Dataset", last_year: int | None) -> tuple[range, range]:
    has_numbers, has_f = tables["numbers"].notnull(), tables["fishing_mortality"].notnull()
    years = tables["year"].values[(has_numbers.any("age") & has_f.any("age")).values]
    if "last_state_year" in tables:  # later years have a survey, but no catch
        years = years[years < int(tables["last_state_year"])]
    if len(years) < 2:
        raise ValueError(
            "The numbers and the fishing mortality have fewer than 2 years in common. Negative "
            "values, such as logarithms, count as missing."
        )
    first, last = int(years.min()), int(years.max())
    if last_year is not None and not first < last_year <= last:
        raise ValueError(f"last_year must lie in {first + 1}-{last}, not at {last_year}.")
    ages = tables["age"].values[has_numbers.any("year").values]
    if len(ages) < 2:
        raise ValueError("The numbers need 2 or more ages.")
    if (tables["stock_weight"].notnull() & (tables["age"] > ages.max())).any():
        doubt(
            f"The stock weights go on past the numbers' last age, {ages.max()}. If that is a plus "
            "group, its weight may be too low."
        )
    return range(first, (last_year or last) + 1), range(int(ages.min()), int(ages.max()) + 1)


def _require_possible(numbers: np.ndarray, f: np.ndarray, years: range, ages: range) -> None:
    for name, table in {"numbers": numbers, "fishing_mortality": f}.items():
        if (wrong := ~(np.isfinite(table) & (table >= 0))).any():
            raise ValueError(f"{name} is missing or negative at {cells(wrong, years, ages)}.")
    if f.max() > _MOST_F:
        raise ValueError(f"fishing_mortality reaches {f.max():g} a year. Is it a table of catches?")
    if not f.any():
        raise ValueError("fishing_mortality is 0 throughout, so the fishery has no selection.")


def _check_survival(numbers: np.ndarray, total: np.ndarray, plus_group: bool) -> None:
    survivors = (numbers * np.exp(-total))[:-1]
    misfits = _log_ratios(numbers[1:, 1:-1], survivors[:, :-2])
    if np.median(abs(misfits)) > _MOST_MISFIT or abs(np.median(misfits)) > _MOST_BIAS:
        doubt(
            f"The numbers differ from last year's survivors by a typical factor of "
            f"{np.exp(np.median(abs(misfits))):.2f}. Check that N, F and M are of one assessment, "
            "that F is not Z, and that none is in logs."
        )
    without, with_one = (
        np.median(abs(_log_ratios(numbers[1:, -1], arriving)))
        for arriving in (survivors[:, -2], survivors[:, -2:].sum(axis=1))
    )
    assumed, other = (with_one, without) if plus_group else (without, with_one)
    if assumed > _CLEARLY_WORSE * other + _ROUNDING:
        doubt(
            f"The last age is taken to be {'a' if plus_group else 'no'} plus group, but its "
            f"numbers say otherwise. If they are right, set plus_group to {not plus_group}."
        )


def _log_ratios(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    both = (found > 0) & (expected > 0)
    ratios = found[both] / expected[both]
    return np.log(ratios) if both.any() else np.zeros(1)


def _mean_f_ages(
    tables: "xarray.Dataset", data: StockData, given: tuple[int, int] | None
) -> tuple[int, int]:
    if given is None and "in_mean_f" in tables:
        ages = tables["age"].values[tables["in_mean_f"].values > 0]
        given = int(ages.min()), int(ages.max())
    low, high = checked_mean_f_ages(data, given)
    if given is None:
        doubt(
            f"The ages of the mean F were not given, and are taken as {low}-{high}, which hold "
            "most of the catch. Every F depends on them."
        )
    return low, high
