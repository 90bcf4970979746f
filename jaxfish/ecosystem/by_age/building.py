"""From an assessment to an operating model."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxfish.assessment.data import BIOLOGY, SPAWNING
from jaxfish.assessment.given import given_assessment, next_numbers
from jaxfish.assessment.recruitment import CURVES
from jaxfish.assessment.stock import Assessment
from jaxfish.core.errors import require_count, unknown_name
from jaxfish.core.ranges import RATE
from jaxfish.core.units import KNOWN_UNITS, tonnes_in
from jaxfish.ecosystem.by_age.recruitment import RecruitmentFits, fitted_recruitment
from jaxfish.ecosystem.by_age.stock import AgeFishery, OperatingModel

if TYPE_CHECKING:
    import xarray

Years = tuple[int, int]

_RECENT = 5  # years of biology and of selection by default, as in EqSim
_LEAST_PAIRS = 8  # of spawners and recruits; with fewer, many resamples fit a curve exactly
_MOST_RESAMPLES = 10_000
# The fishery can reach this mean F, or this many times the highest in the stock's history.
_USUAL_MOST_F, _MOST_F_OVER_SEEN = 2.0, 1.5


class _Start(NamedTuple):
    """An operating model's `initial_numbers`, `initial_noise` and `survival_noise`."""

    numbers: np.ndarray
    noise: np.ndarray
    survival_noise: np.ndarray


def operating_model(
    assessment: "Assessment | xarray.Dataset",
    *,
    mean_f_ages: tuple[int, int] | None = None,
    biology_years: Years | None = None,
    selection_years: Years | None = None,
    recruitment: str | Sequence[str] = CURVES,
    recruitment_years: Years | None = None,
    resamples: int = 1000,
    seed: int = 0,
    unit: str = "tonnes",
    last_year: int | None = None,
    plus_group: bool | None = None,
) -> OperatingModel:
    """Build a stock to simulate from its assessment.

    Args:
        assessment: a result of `assess` or `assess_state_space`, or of `io.read_assessment`.
        mean_f_ages: the first and last age of the mean F; by default the assessment's own.
        biology_years: the first and last whose M, weights and maturity are resampled; by default
            the last five.
        selection_years: the same, for the fishery's selection.
        recruitment: "beverton-holt", "ricker" or "hockey-stick". Of several, the best is kept.
        recruitment_years: the first and last in which the fitted recruits enter; by default all.
        resamples: of the spawners and recruits, each with its own fit. With 0, there is one fit.
        seed: of those resamples.
        unit: of the assessment's numbers × weights: "tonnes" if those are thousands and kilograms,
            or else "kg" or "kt".
        last_year: of the assessment to use. The model starts on the 1 January after it.
        plus_group: whether the last age is one. It is, unless the assessment says otherwise.

    Returns:
        The stock, in millions, kg and thousand tonnes.
    """
    if (tonnes := tonnes_in(unit)) is None:
        raise ValueError(f"unit must be a mass, not {unit!r}. The known units are {KNOWN_UNITS}.")
    tables = assessment.to_xarray() if isinstance(assessment, Assessment) else assessment
    past = jax.device_get(given_assessment(tables, mean_f_ages, last_year, plus_group))
    start, scale = _start(tables, past), tonnes / 1000
    data = dataclasses.replace(past.data, catch_numbers=scale * past.data.catch_numbers)
    past = dataclasses.replace(past, data=data, numbers=scale * past.numbers)

    rows = _rows("biology_years", biology_years, data.years, _RECENT)
    biology = {name: np.asarray(getattr(data, name))[rows] for name in (*BIOLOGY, *SPAWNING)}
    for name in ("stock_weight", "catch_weight"):
        biology[name] = _without_zeros(biology[name], np.asarray(getattr(data, name)))
    mean_f = np.asarray(past.mean_f)
    most_f = np.clip(_MOST_F_OVER_SEEN * mean_f.max(), _USUAL_MOST_F, RATE.high)
    return OperatingModel(
        **biology,
        initial_numbers=scale * start.numbers,
        initial_noise=start.noise,
        initial_f=float(mean_f[-1]),
        survival_noise=start.survival_noise,
        recruitment=_recruitment(past, recruitment, recruitment_years, resamples, seed),
        fishery=AgeFishery(_selection(past, selection_years), most_f),
        past=past,
    )


def _start(tables: "xarray.Dataset", past: Assessment) -> _Start:
    """A state-space assessment knows the error of its last numbers, and the noise in survival."""
    ages = len(past.data.ages)
    plain = _Start(next_numbers(tables, past), np.zeros((ages, ages)), np.zeros(ages))
    if "last_state" not in tables:
        return plain
    yearly_variance = np.diag(tables["process_covariance"].values)[:ages]
    survival_noise = np.sqrt(yearly_variance)
    survival_noise[0] = 0  # the recruits have their own
    if int(tables["last_state_year"]) != past.data.years.stop:
        return plain._replace(survival_noise=survival_noise)
    numbers = np.exp(tables["last_state"].values[:ages])
    covariance = tables["last_state_covariance"].values[:ages, :ages]
    if covariance[0, 0] >= yearly_variance[0]:  # no survey has seen these recruits
        numbers[0] = 0
    if not np.isfinite(covariance).all():
        raise ValueError("The assessment's last numbers have no covariance. Did its fit converge?")
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T  # symmetric, so the same everywhere
    return _Start(numbers, root, survival_noise)


def _rows(name: str, chosen: Years | None, years: range, usual: int) -> np.ndarray:
    if chosen is None:
        return np.arange(len(years))[-usual:]
    if np.shape(chosen) != (2,) or not (set(chosen) <= set(years) and chosen[0] <= chosen[1]):
        raise ValueError(
            f"{name} must be a first and a last year in {years[0]}-{years[-1]}, not {chosen!r}."
        )
    return np.arange(years.index(chosen[0]), years.index(chosen[1]) + 1)


def _without_zeros(weights: np.ndarray, all_years: np.ndarray) -> np.ndarray:
    """A weight of 0 means that none was measured. The age's mean stands for it."""
    for known in (weights, all_years):
        mean = known.sum(axis=0) / np.maximum(np.sum(known > 0, axis=0), 1)
        weights = np.where(weights > 0, weights, mean)
    return weights


def _selection(past: Assessment, chosen: Years | None) -> np.ndarray:
    years, mean_f = past.data.years, np.asarray(past.mean_f)
    rows = _rows("selection_years", chosen, years, len(years))
    rows = rows[mean_f[rows] > 0]
    if chosen is None:
        rows = rows[-_RECENT:]
    if not len(rows):
        raise ValueError("The ages of the mean F were not fished in any of the selection_years.")
    return np.asarray(past.fishing_mortality)[rows] / mean_f[rows, None]


def _recruitment(
    past: Assessment, curves: str | Sequence[str], chosen: Years | None, resamples: int, seed: int
) -> RecruitmentFits:
    curves = [curves] if isinstance(curves, str) else list(curves)
    if unknown := [curve for curve in curves or [""] if curve not in CURVES]:
        raise unknown_name("recruitment curve", str(unknown[0]), CURVES)
    if require_count("resamples", resamples, 0) > _MOST_RESAMPLES:
        raise ValueError(f"resamples must be at most {_MOST_RESAMPLES:,}.")
    years, lag = past.data.years, past.data.ages.start
    rows = _rows("recruitment_years", chosen, years, len(years))
    rows = rows[rows >= lag]
    spawners = np.asarray(past.spawning_biomass, float)[rows - lag]
    recruits = np.asarray(past.recruits, float)[rows]
    used = (spawners > 0) & (recruits > 0)
    if used.sum() < _LEAST_PAIRS:
        raise ValueError(
            f"A recruitment curve needs {_LEAST_PAIRS} years with both recruits and the spawning "
            f"biomass that they came from, but there are {used.sum()}."
        )
    seed = require_count("seed", seed, 0)
    return fitted_recruitment(spawners[used], recruits[used], curves, int(resamples), seed)
