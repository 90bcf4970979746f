"""Fit a fishery model to catches and indices of abundance, with the stocks themselves unseen."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfish.calibration.fitting import IdentificationWarning
from jaxfish.calibration.state_space.density import Production
from jaxfish.calibration.state_space.doubts import check_result
from jaxfish.calibration.state_space.preparing.observations import (
    Observations,
    measured_stocks,
    observations,
)
from jaxfish.calibration.state_space.preparing.reading import read
from jaxfish.calibration.state_space.preparing.setting_up import Choices, set_up
from jaxfish.calibration.state_space.priors import Prior
from jaxfish.calibration.state_space.result import Calendar, StateSpaceFit, result_of
from jaxfish.calibration.unknowns import Bounds, listed
from jaxfish.control.problems.problem import DiscreteProblem, Problem
from jaxfish.core.errors import fail_if, known, plain, require_count, warn_user
from jaxfish.core.jit.tracing import array_module, is_traced
from jaxfish.core.laplace.diagnostics import check_parameters, converged
from jaxfish.core.laplace.estimate import estimate
from jaxfish.core.laplace.precision import as_float64, in_float64

_MOST_STEPS_PER_YEAR = 64
_LEAST_VALUES, _FEW_VALUES = 5, 10  # of a stock's indices, and of each catch
_LEAST_IN_AN_INDEX = 3  # two would be met exactly by its catchability and its noise
_REMEDY = (
    "The data may have too little contrast: fix some parameters, or give them priors. Check too "
    "that the model's starting values are plausible, in the unit of the catches."
)


@in_float64
def fit_state_space(
    model: Problem,
    catches: ArrayLike,
    indices: Any,
    *,
    years: ArrayLike | None = None,
    timing: ArrayLike | None = None,
    index_of: Sequence[str | int] | str | None = None,
    priors: Mapping[str, Prior | None] | None = None,
    free: Collection[str] | None = None,
    fixed: Collection[str] = (),
    positive: Collection[str] = (),
    bounds: Bounds | None = None,
    steps_per_year: int = 16,
    max_steps: int = 1000,
    throw: bool = True,
) -> StateSpaceFit:
    r"""Fit a model's growth and noise to catches and indices, with the stocks and F unseen.

    Each stock $B$ follows the model, and log F is a random walk. A year's catch $C$ and an index
    $I$ at time $t$ have normal errors in logarithms:

    $$
    \log C_y = \log \int_y^{y+1} F_t B_t \, dt + \varepsilon_y
    $$

    $$
    \log I_t = \log (q B_t) + \xi_t
    $$

    In a `DiscreteProblem`, the catch is a share of the stock on 1 January. The states are
    integrated out by Laplace's method, in float64. For `PellaTomlinson` with the default priors,
    this is SPiCT (Pedersen and Berg 2017). Each doubt about the result is an
    `IdentificationWarning`.

    Args:
        model: a `ControlProblem` or a `DiscreteProblem`, whose values are the start of the search.
        catches: `(years, fished stocks)` or `(years,)`, in the stocks' unit. NaN is a gap.
        indices: `(years, indices)` or `(years,)`, or a list or dict of series, in any units. Series
            of pandas are aligned by their years, which may have fractions.
        years: of the rows of plain arrays, `(years,)`. By default they count from 0.
        timing: when the indices are taken, as shares of the year: one number, `(indices,)` or
            `(years, indices)`. By default the fractions of their years, so 1 January if whole.
        index_of: the stock that each index measures, by name or position. By default the one in its
            name, or else the stocks in order.
        priors: `(median, SD of the logarithm)` by name. An SD of 0 fixes a parameter, and None
            drops a default. Beside the parameters, there are "index_noise_ratio" (to the stock's
            noise), "catch_noise_ratio" (to F's), "first_f" and "first_biomass", and for
            `PellaTomlinson` "first_depletion" and "n", which is its shape + 1.
        free: the model's parameters to fit. By default, all of the growth's that are not marked as
            fixed. The noise is fitted in either case.
        fixed: the model's parameters that keep their values, which may include its noise.
        positive: parameters to fit in logarithms, beside those marked as positive or with a prior.
        bounds: `(lower, upper)` of the model's parameters by name, with None for no bound.
        steps_per_year: of Euler's method, for a model in continuous time.
        max_steps: the most steps of the search for the parameters.
        throw: if False, the result is not checked, and failure shows only in `converged`.

    Returns:
        The fitted model, the stocks and the reference points, with their uncertainty.
    """
    if require_count("steps_per_year", steps_per_year) > _MOST_STEPS_PER_YEAR:
        raise ValueError(f"steps_per_year can be at most {_MOST_STEPS_PER_YEAR}.")
    steps = 1 if isinstance(model, DiscreteProblem) else int(steps_per_year)
    noise = getattr(model, "noise", 1)
    if "noise" in listed(fixed) and not is_traced(noise) and not np.any(noise):
        raise ValueError("To fix the noise, first set it in the model, to more than zero.")
    data = observations(catches, indices, years, timing)
    reading = read(as_float64(model), data.catch_names)
    measured = measured_stocks(data.index_names, index_of, reading.stocks)
    data = _with_enough_values(data, measured)
    choices = Choices(
        priors=priors or {},
        free=None if free is None else listed(free),
        fixed=listed(fixed),
        positive=listed(positive),
        bounds=bounds or {},
        steps_per_year=steps,
        max_steps=require_count("max_steps", max_steps),
    )
    series, start = set_up(reading, data, measured, choices)
    found = estimate(_with_enough_data(series, len(start.parameters)), start)
    if throw:
        coordinates = series.coordinates
        found = converged(found, coordinates.names, _REMEDY)
        check_parameters(found, coordinates.names, coordinates.is_sd, IdentificationWarning)
    result = result_of(found, reading.stocks, Calendar(data.years, _present(data)))
    if throw:
        check_result(result)
    return result


def _present(data: Observations) -> Array:
    """The row of the first 1 January that no observation follows."""
    xp, rows = array_module(data.catches, data.indices), np.arange(len(data.years))[:, None]
    after_catches = xp.where(xp.isnan(data.catches), 0, rows + 1)
    after_indices = xp.where(xp.isnan(data.indices), 0, rows + (data.timing > 0))
    return xp.maximum(after_catches.max(), after_indices.max())


def _with_enough_values(data: Observations, measured: tuple[int, ...]) -> Observations:
    xp = array_module(data.catches, data.indices)
    of_catches = (~xp.isnan(plain(data.catches))).sum(axis=0)
    of_indices = (~xp.isnan(plain(data.indices))).sum(axis=0)
    of_stocks = of_indices @ (np.array(measured)[:, None] == np.unique(measured)[None])
    fewest = xp.minimum(of_catches.min(), of_stocks.min())
    catches = fail_if(
        data.catches,
        (fewest < _LEAST_VALUES) | (of_indices.min() < _LEAST_IN_AN_INDEX),
        f"Too few data: each catch needs {_LEAST_VALUES} positive values, each index "
        f"{_LEAST_IN_AN_INDEX}, and a stock's indices {_LEAST_VALUES} together.",
        detail=lambda: (
            f"The catches have {of_catches.tolist()}, the indices {of_indices.tolist()}."
        ),
    )
    if known(fewest) is not None and fewest < _FEW_VALUES:
        warn_user(
            f"A catch or a stock's index has only {fewest} values. With under {_FEW_VALUES}, the "
            "fit rests largely on its priors, and its intervals are too narrow.",
            IdentificationWarning,
        )
    return data._replace(catches=catches)


def _with_enough_data(series: Production, parameters: int) -> Production:
    count = (~array_module(series.observed).isnan(series.observed)).sum()
    return fail_if(
        series,
        count <= parameters,
        f"Too few data for {parameters} parameters: fix some of them.",
        detail=lambda: f"There are {count} observations.",
    )
