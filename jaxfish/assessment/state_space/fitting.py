"""Fit the state-space assessment to a stock's data, and to those data without their last years."""

import dataclasses
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Array

from jaxfish.assessment.checks.doubts import AssessmentWarning, doubt, spans
from jaxfish.assessment.checks.inputs import check_biology
from jaxfish.assessment.data import StockData
from jaxfish.assessment.state_space.couplings import Couplings, completed
from jaxfish.assessment.state_space.density import YearClasses
from jaxfish.assessment.state_space.layout import SD_KINDS, Layout, layout_of
from jaxfish.assessment.state_space.result import StateSpaceAssessment, result_of
from jaxfish.assessment.state_space.starting import neutral_start, series_of, unseen_cohorts
from jaxfish.assessment.stock import checked_mean_f_ages
from jaxfish.core.errors import fail_if, known, plain, require_count, warn_above
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.laplace.diagnostics import check_parameters, converged, refitted
from jaxfish.core.laplace.estimate import Estimate, estimate
from jaxfish.core.laplace.precision import as_float64, in_float64

if TYPE_CHECKING:
    import xarray

_LEAST_YEARS, _MOST_YEARS = 5, 2000
_FEW_YEARS = 10  # fewer draw a warning
_LEAST_AGES, _MOST_AGES = 3, 50
_VAGUE = 0.5  # a standard error of log SSB whose interval spans a factor of 7
_REMEDY = (
    "If the oldest ages are seldom caught, pool them with `plus_age`. Or let more ages share a "
    "parameter in `couplings`."
)


@in_float64
def assess_state_space(
    data: "StockData | xarray.Dataset",
    *,
    couplings: Couplings | None = None,
    mean_f_ages: tuple[int, int] | None = None,
    plus_age: int | None = None,
    max_steps: int = 1000,
    throw: bool = True,
) -> StateSpaceAssessment:
    r"""Assess a stock by SAM's model (Nielsen and Berg 2014), by maximum likelihood.

    Log recruitment and log F are random walks, and the last age is a plus group. With $Z = F + M$,
    survival, the catch $C$ and an index $I$ at the time of year $\tau$ have normal errors:

    $$
    \log N_{y+1,a+1} = \log N_{y,a} - Z_{y,a} + \eta_{y,a}
    $$

    $$
    \log C_{y,a} = \log \left( \frac{F_{y,a}}{Z_{y,a}} (1 - e^{-Z_{y,a}}) N_{y,a} \right) +
    \varepsilon_{y,a}
    $$

    $$
    \log I_{y,a} = \log (q_a N_{y,a}) - \tau Z_{y,a} + \xi_{y,a}
    $$

    The states are integrated out by Laplace's method, in float64. Each doubt about the data or the
    result is an `AssessmentWarning`.

    Args:
        data: a dataset from `io.read_lowestoft`, or `StockData.from_xarray(..., all_surveys=True)`.
            Cells that are missing or zero are left out.
        couplings: which ages and fleets share a state or a parameter. The default depends on the
            data, so under `jit` or `vmap` pass those of a plain call's result.
        mean_f_ages: the first and last age of the mean F. By default, the ages that hold the middle
            80% of the catch's mass; a traced catch has no default.
        plus_age: an age with which all older ones of a dataset are pooled.
        max_steps: the most steps of the search for the parameters.
        throw: if False, the result is not checked, and failure shows only in `converged`.

    Returns:
        The stock's history with its uncertainty, and the parameters.
    """
    if not isinstance(data, StockData):
        data = StockData.from_xarray(data, all_surveys=True, plus_age=plus_age)
    elif plus_age is not None:
        raise ValueError("For a StockData, pass plus_age to its from_xarray.")
    data = as_float64(data)
    _check_size(data)
    _check_closures(data)
    check_biology(data, zero_means="missing")
    couplings = completed(couplings or Couplings(), data)
    ages = checked_mean_f_ages(data, mean_f_ages)
    layout = layout_of(couplings, data)
    series = _with_enough_data(series_of(data, couplings, layout, ages), layout)
    start = neutral_start(without_gradient(series), layout, require_count("max_steps", max_steps))
    found = estimate(series, start)
    if (has_converged := known(found.converged)) is not None and not has_converged:
        found = _with_prior_if_needed(found, series, data)
    return result_of(_checked(found, layout) if throw else found, data, couplings, layout, ages)


@in_float64
def peeled(full: StateSpaceAssessment, peel: int) -> StateSpaceAssessment:
    """Without each fleet's own last years. They are masked, so the programs stay the same."""
    data, ages = as_float64(full.data), full.mean_f_ages
    biomass = data.biomass_index
    data = dataclasses.replace(
        data,
        catch_numbers=_without_last(data.catch_numbers, peel),
        index=_without_last(data.index, peel),
        biomass_index=None if biomass is None else _without_last(biomass, peel),
    )
    layout = layout_of(full.couplings, data)
    series = _with_enough_data(series_of(data, full.couplings, layout, ages), layout)
    whole = full._series
    series = dataclasses.replace(series, first_guess=whole.first_guess, has_prior=whole.has_prior)
    start = neutral_start(series, layout, int(full._fit.start.max_steps))
    found = converged(refitted(full._fit, series, start))
    return result_of(found, data.until(data.years[-1] - peel), full.couplings, layout, ages)


def _without_last(tables: Array, count: int) -> Array:
    """With NaN in the last `count` years up to each fleet's own last value."""
    listed = ~np.isnan(np.asarray(tables)).all(axis=-1, keepdims=True)
    rows = np.arange(tables.shape[-2])[:, None]
    last = (rows * listed).max(axis=-2, keepdims=True)
    return cast(Array, np.where(rows <= last - count, tables, np.nan))


def _with_prior_if_needed(failed: Estimate, series: YearClasses, data: StockData) -> Estimate:
    """A cohort that is never seen may be infinitely small, and then the states have no mode."""
    if not (unseen := unseen_cohorts(series)).any():
        return failed
    doubt(
        f"The fish of age {spans(np.array(data.ages)[unseen])} in {data.years[0]} are never seen "
        "apart from the plus group, so they were given a vague prior, which SAM does not have. "
        "Consider pooling the oldest ages with `plus_age`."
    )
    return estimate(dataclasses.replace(series, has_prior=1.0 * unseen), failed.start)


def _check_size(data: StockData) -> None:
    years, ages = len(data.years), len(data.ages)
    if not _LEAST_YEARS <= years <= _MOST_YEARS or not _LEAST_AGES <= ages <= _MOST_AGES:
        raise ValueError(
            f"A state-space assessment takes {_LEAST_YEARS} to {_MOST_YEARS:,} years and "
            f"{_LEAST_AGES} to {_MOST_AGES} ages, but got {years:,} years and {ages} ages."
        )
    if not data.fleets and not data.biomass_fleets:
        raise ValueError("A state-space assessment needs a survey, by age or of biomass.")
    if years < _FEW_YEARS:
        doubt(f"{years} years are too few to estimate variances well, so trust no interval.")


def _check_closures(data: StockData) -> None:
    catch = known(data.catch_numbers)
    if catch is not None and (closed := (catch == 0).any(axis=1) & ~(catch > 0).any(axis=1)).any():
        doubt(
            f"Nothing was caught in {spans(np.array(data.years)[closed])}. A catch of 0 is read as "
            "missing, so F goes on as before. For a closure, give a few per cent of usual catches."
        )


def _with_enough_data(series: YearClasses, layout: Layout) -> YearClasses:
    observed, ages = plain(series.observed), len(layout.f_of_age)
    seen, unknowns = ~array_module(observed).isnan(observed), len(layout.names) + series.shared
    series = fail_if(series, (abs(observed) == np.inf).any(), "A catch or an index is infinite.")
    series = fail_if(series, ~seen[:, ages:].any(), "Every survey value is missing or zero.")
    return fail_if(
        series,
        seen.sum() <= unknowns,
        f"Too few data: the parameters and the first year's states are {unknowns} unknowns.",
        detail=lambda: f"There are {seen.sum()} observations.",
    )


def _checked(found: Estimate, layout: Layout) -> Estimate:
    is_sd = [kind in SD_KINDS for kind in layout.kinds]
    found = converged(found, layout.names, _REMEDY)
    check_parameters(found, layout.names, is_sd, AssessmentWarning)
    warn_above(
        found.uncertainty.errors["spawning_biomass"][-1],
        _VAGUE,
        lambda error: (
            f"The data hardly fix the stock's size: the last log SSB has a standard error of "
            f"{error:.3g}. The stock may be too lightly fished, or the surveys too short or noisy."
        ),
        AssessmentWarning,
    )
    return found
