"""A stock's data as a series, and a neutral start for its fit."""

from types import ModuleType

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.assessment.data import StockData
from jaxfish.assessment.state_space.couplings import UNUSED, Couplings
from jaxfish.assessment.state_space.density import Year, YearClasses
from jaxfish.assessment.state_space.layout import SD_KINDS, Layout
from jaxfish.core.errors import known
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.laplace.diagnostics import LEAST_LOG_SD
from jaxfish.core.laplace.search import Start
from jaxfish.core.model import as_array

_FIRST_F = 0.3  # ordinary for a fished stock
# In the fit's coordinates: SDs of 0.4 to 0.5, and a correlation of about a half.
_FIRST = {"f_sd": -1.0, "n_sd": -1.0, "observation_sd": -0.7, "f_correlation": 0.5}
_MOST_CORRELATION = 6.0  # before tanh, which takes it to within 1e-5 of 1


def series_of(
    data: StockData, couplings: Couplings, layout: Layout, mean_f_ages: tuple[int, int]
) -> YearClasses:
    xp, places, ages = array_module(data), layout.places, np.array(data.ages)
    tables, timing = [data.catch_numbers, *data.index], data.timing
    if data.biomass_index is not None:
        tables += list(data.biomass_index)
        timing = xp.concatenate([timing, data.biomass_timing])
    values = xp.concatenate(tables, axis=1)
    modelled = np.append(layout.f_of_age.any(axis=1), places.catchability != UNUSED)
    used = (values > 0) & (modelled & (places.observation_sd != UNUSED))[None]
    in_mean = (ages >= mean_f_ages[0]) & (ages <= mean_f_ages[1])
    biology = {name: getattr(data, name) for name in Year._fields if name != "catch_scale"}
    observed = xp.where(used, xp.log(xp.where(used, values, 1)), np.nan)
    return YearClasses(
        observed=observed,
        inputs=Year(**biology, catch_scale=places.catch_scale),
        places=places,
        f_of_age=layout.f_of_age,
        timing=timing.mean(axis=1),
        mean_f_weights=in_mean / in_mean.sum(),
        first_guess=_first_numbers(xp, observed, data.natural_mortality)[0],
        has_prior=np.zeros(len(ages)),
        f_correlation=couplings.f_correlation,
        biomass=tuple(couplings.biomass.values()),
    )


def neutral_start(series: YearClasses, layout: Layout, max_steps: int) -> Start:
    """The numbers that give the catch at one F for all, and catchabilities to match."""
    xp, (ages, f_states) = array_module(series), layout.f_of_age.shape
    kinds, places = np.array(layout.kinds), layout.places
    log_n = _first_numbers(xp, series.observed, series.inputs.natural_mortality)
    states = xp.concatenate([log_n, xp.full((len(log_n), f_states), np.log(_FIRST_F))], axis=1)

    masses = xp.log((xp.exp(log_n) * series.inputs.stock_weight).sum(axis=1, keepdims=True))
    by_age = len(series.timing) - len(series.biomass)
    surveyed = xp.concatenate([log_n] * by_age + [masses] * len(series.biomass), axis=1)
    ratios = xp.nan_to_num(series.observed[:, ages:] - surveyed).sum(axis=0)
    uses = _uses(xp, series, layout)
    catchability = ratios @ _chosen(places.catchability, len(kinds)) / xp.maximum(uses, 1)
    parameters = catchability + np.array([_FIRST.get(kind, 0.0) for kind in kinds])

    is_correlation = kinds == "f_correlation"
    lower = np.where(np.isin(kinds, SD_KINDS), LEAST_LOG_SD, -np.inf)
    lower = np.where(is_correlation, -_MOST_CORRELATION, lower)
    upper = np.where(is_correlation, _MOST_CORRELATION, np.inf)
    return Start(
        parameters=parameters,
        states=xp.append(states, states[-1]),  # the last survivors' own 1 January comes too
        hessian=xp.diag(xp.maximum(uses, 1.0)),
        lower=xp.where(uses > 0, lower, parameters),
        upper=xp.where(uses > 0, upper, parameters),
        max_steps=as_array(max_steps, np.int32),
    )


def unseen_cohorts(series: YearClasses) -> Bool[np.ndarray, " age"]:
    """The first year's ages that nothing observes before they are lost in the plus group."""
    ages, by_age = len(series.f_of_age), series.observed.shape[1] - len(series.biomass)
    cells = np.asarray(known(series.observed))[:, :by_age].reshape(len(series.observed), -1, ages)
    seen = ~np.isnan(cells).all(axis=1)
    return ~np.array([*(seen[:, :-1].diagonal(age).any() for age in range(ages - 1)), seen[0, -1]])


def _first_numbers(xp: ModuleType, observed: Array, natural: Array) -> Float[Array, "year age"]:
    """The log N that give each catch at the first F. A gap takes its age's mean."""
    total = _FIRST_F + natural
    logs = observed[:, : total.shape[1]] - xp.log(_FIRST_F * -xp.expm1(-total) / total)
    seen, logs = ~xp.isnan(logs), xp.nan_to_num(logs)
    by_age = logs.sum(axis=0) / xp.maximum(seen.sum(axis=0), 1)
    by_age = xp.where(seen.any(axis=0), by_age, logs.sum() / seen.sum())
    return xp.where(seen, logs, by_age[None])


def _uses(xp: ModuleType, series: YearClasses, layout: Layout) -> Float[Array, " parameter"]:
    """How many terms each parameter enters. Without any, it must be held."""
    places, count, years = layout.places, len(layout.names), len(series.observed)
    seen, ages = 1.0 * ~xp.isnan(series.observed), len(places.n_sd)
    of_process = np.concatenate([places.f_sd, places.n_sd, places.f_correlation[None]])
    scaled = places.catch_scale.ravel() != UNUSED
    return (
        years * _chosen(of_process, count).sum(axis=0)
        + seen.sum(axis=0) @ _chosen(places.observation_sd, count)
        + seen[:, ages:].sum(axis=0) @ _chosen(places.catchability, count)
        + seen[:, :ages].ravel()[scaled] @ _chosen(places.catch_scale.ravel()[scaled], count)
    )


def _chosen(places: np.ndarray, count: int) -> Bool[np.ndarray, "place parameter"]:
    return places[:, None] == np.arange(count)[None]
