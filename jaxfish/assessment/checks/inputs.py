"""Checks of an assessment's data."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfish.assessment.arrays import usual_ratio
from jaxfish.assessment.checks.doubts import cells, doubt, spans
from jaxfish.core.errors import known

if TYPE_CHECKING:
    import xarray

    from jaxfish.assessment.data import StockData

_SHARES = ("maturity", "f_before_spawning", "m_before_spawning")
_MOST_SHARE = 1.01  # a fitted ogive may be rounded up past 1
_LANDINGS_FACTOR = 1.25  # sampling and rounding leave a sum of products nearer than this
_UNITS_FACTOR = 5  # two masses that should be alike, and differ by more, are in other units
_MAIN_AGE = 0.05  # the share of a year's catch that makes an age matter
_USUAL_M = 0.02, 1.5  # of the median age: from orange roughy to sandeel and anchovy
_MOST_M = 5  # at any age
_LEAST_MATURE = 0.5  # at the most mature age; less leaves the age at maturity outside the data
_RISE_IN_M = 0.5  # from the youngest age to the oldest, as an ogive would rise


def check_landings(data: "xarray.Dataset") -> None:
    """The sum of numbers times weights, of the catch or its landed part, against the landings."""
    if "landings" not in data:
        return
    masses = [data["catch_numbers"] * data["catch_weight"]]
    if "landed_fraction" in data:
        weight = data.get("landing_weight", data["catch_weight"])
        masses.append(data["catch_numbers"] * data["landed_fraction"] * weight)
    landings, complete = data["landings"].values, data["catch_numbers"].notnull().all("age").values
    usable = complete & (landings > 0)
    ratios = np.array([mass.sum("age").values[usable] / landings[usable] for mass in masses])
    off = ~((ratios > 1 / _LANDINGS_FACTOR) & (ratios < _LANDINGS_FACTOR)).any(axis=0)
    if off.any():
        usual = np.median(ratios[0, off])
        cause = "Check the catch numbers, their weights and the landings"
        if not 1 / _UNITS_FACTOR < usual < _UNITS_FACTOR:
            cause = "Their units differ, so the masses in the results may not be tonnes"
        doubt(
            f"The sum of products, catch numbers × weights, is about {usual:.4g} times the "
            f"landings in {spans(data['year'].values[usable][off])}. {cause}."
        )


def check_biology(data: "StockData", zero_means: str = "F = 0, and can distort the stock") -> None:
    """Refuse what is impossible, and doubt what is unlikely. Traced tables are not checked."""
    names = *_SHARES, "natural_mortality", "stock_weight", "catch_weight", "catch_numbers"
    tables = {name: table for name in names if (table := known(getattr(data, name))) is not None}
    for name in _SHARES:
        if name in tables and (largest := tables[name].max()) > _MOST_SHARE:
            raise ValueError(
                f"{name} reaches {largest:g}, but is a share from 0 to 1. If it is in per cent, "
                "divide it by 100."
            )
    if "natural_mortality" in tables:
        _check_natural_mortality(tables["natural_mortality"])
    if {"catch_numbers", "catch_weight"} <= tables.keys():
        _check_zero_catches(tables["catch_numbers"], tables["catch_weight"], data, zero_means)
    if "maturity" in tables:
        _check_maturity(tables["maturity"])
    for name in ("stock_weight", "catch_weight"):
        if {name, "catch_numbers", "maturity"} <= tables.keys():
            counts = tables["catch_numbers"] * (tables["maturity"] if name == "stock_weight" else 1)
            _check_zero_weights(name, tables[name], np.nan_to_num(counts), data)
    if {"stock_weight", "catch_weight"} <= tables.keys():
        _check_units(tables["stock_weight"], tables["catch_weight"])


def _check_natural_mortality(natural: np.ndarray) -> None:
    usual, by_age = np.median(natural), natural.mean(axis=0)
    if not _USUAL_M[0] <= usual <= _USUAL_M[1] or natural.max() > _MOST_M:
        doubt(
            f"Natural mortality has a median of {usual:.3g} and reaches {natural.max():.3g} a "
            f"year. Most fish have {_USUAL_M[0]} to {_USUAL_M[1]}: check its file and unit."
        )
    elif by_age[-1] > by_age[0] + _RISE_IN_M:
        doubt(
            f"Natural mortality rises with age from {by_age[0]:.2g} to {by_age[-1]:.2g}, as "
            "maturity would: check that the two are not swapped."
        )


def _check_maturity(maturity: np.ndarray) -> None:
    by_age = maturity.mean(axis=0)
    if by_age.max() < _LEAST_MATURE or by_age[-1] < by_age.max() / 2:
        doubt(
            f"Only {by_age[-1]:.0%} of the oldest fish are mature, so the spawning biomass may be "
            "far too low: check the maturity."
        )


def _check_zero_catches(
    catch: np.ndarray, weight: np.ndarray, data: "StockData", zero_means: str
) -> None:
    """A zero at a main age, in a year that was fished, is more likely a missing value."""
    mass = np.nan_to_num(catch * weight)
    fished = mass.sum(axis=1) > 0
    if not fished.any():
        return
    usual_share = np.median(mass[fished] / mass[fished].sum(axis=1, keepdims=True), axis=0)
    if (odd := (catch == 0) & fished[:, None] & (usual_share > _MAIN_AGE)[None]).any():
        doubt(
            f"The catch is 0 at main ages of the fishery: {cells(odd, data.years, data.ages)}. "
            f"That is read as {zero_means}. If it is missing, write NA."
        )


def _check_zero_weights(
    name: str, weight: np.ndarray, counts: np.ndarray, data: "StockData"
) -> None:
    """A zero in place of a missing weight matters at a main age."""
    weightless = (weight == 0) & (counts > _MAIN_AGE * counts.sum(axis=1, keepdims=True))
    if weightless.any():
        doubt(
            f"{name} is 0 where fish were caught, so masses are too low: "
            f"{cells(weightless, data.years, data.ages)}. If it is missing, write NA."
        )


def _check_units(stock_weight: np.ndarray, catch_weight: np.ndarray) -> None:
    factor = usual_ratio(catch_weight, stock_weight, 1.0)
    if not 1 / _UNITS_FACTOR < factor < _UNITS_FACTOR:
        doubt(
            f"The catch weights are about {factor:.4g} times the stock weights, so the catch and "
            "the spawning biomass are in different units."
        )
