"""From a model, its data and the user's choices to a series and a start for its fit."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfish.calibration.state_space.coordinates import Coordinates, numbered, row_sizes
from jaxfish.calibration.state_space.density import Production
from jaxfish.calibration.state_space.dynamics import Dynamics
from jaxfish.calibration.state_space.msy import is_pella_tomlinson
from jaxfish.calibration.state_space.preparing import starting
from jaxfish.calibration.state_space.preparing.observations import Observations
from jaxfish.calibration.state_space.preparing.reading import FIRST_NOISE, Reading
from jaxfish.calibration.state_space.priors import DEFAULTS, VAGUE, Prior, Priors, priors_for
from jaxfish.calibration.unknowns import (
    NOT_POSITIVE,
    Bounds,
    at_default,
    bounds_of,
    choose,
    scalar_parameters,
)
from jaxfish.core.errors import fail_if, plain
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.laplace.diagnostics import LEAST_LOG_SD
from jaxfish.core.laplace.precision import as_float64
from jaxfish.core.laplace.search import Start
from jaxfish.core.model import Scalar, as_array

_FIRST_CURVATURE = 20.0  # of each parameter: some twenty observations' worth
_FIRM = 1  # a prior with a smaller log SD is a better start than the model's value


class Choices(NamedTuple):
    """The arguments of `fit_state_space` that bear these names."""

    priors: Mapping[str, Prior | None]
    free: Collection[str] | None
    fixed: Collection[str]
    positive: Collection[str]
    bounds: Bounds
    steps_per_year: int
    max_steps: int


class _Parameter(NamedTuple):
    """One entry of `Coordinates`, with its start and bounds in its own unit."""

    name: str
    kind: str
    start: Scalar
    in_logs: bool = True
    is_sd: bool = False
    lower: float = -np.inf
    upper: float = np.inf
    shift: float = 0.0


def set_up(
    reading: Reading, data: Observations, measured: tuple[int, ...], choices: Choices
) -> tuple[Production, Start]:
    chosen = _model_parameters(reading, choices)
    catches, indices = without_gradient((data.catches, data.indices))
    trends = starting.trends(catches, indices, measured, len(reading.stocks))
    guessed, levels = _first_guess(reading, [own.name for own in chosen], trends)
    log_x = trends.stocks + levels[None]
    catchability = starting.mean_of_seen(indices - log_x[:, np.array(measured)])
    parameters = [own._replace(start=getattr(guessed.model, own.name)) for own in chosen]
    parameters += _other_parameters(reading, array_module(catchability).exp(catchability), choices)
    coordinates = _coordinates(parameters, reading.noise_matrix)

    xp = array_module(data.catches, data.indices)
    series = Production(
        observed=xp.concatenate([data.indices, data.catches], axis=1),
        inputs=_weights(data.timing, choices.steps_per_year, guessed.in_years),
        start=Dynamics(reading.model, reading.fishery),
        coordinates=coordinates,
        priors=_priors(reading, coordinates, levels, choices.priors),
        typical=levels,
        measured=measured,
    )
    log_f = starting.first_log_f(guessed, log_x, trends.catches)
    by_year = array_module(log_x).concatenate([log_x, log_f], axis=1)
    states = starting.first_states(by_year, choices.steps_per_year)
    return series, _start(series, parameters, states, choices.max_steps)


def _model_parameters(reading: Reading, choices: Choices) -> list[_Parameter]:
    """Those of the model's own scalars that are to be fitted, without their starting values."""
    model, scales, matrix = reading.model, reading.noise_scales, reading.noise_matrix

    def scalars(names: Collection[str]) -> list[str]:
        return [name for name in names if name != matrix]

    with_priors = [name for name, prior in choices.priors.items() if prior is not None]
    unknowns = choose(
        model,
        shaping=[*reading.growth, *scales],
        free=None if choices.free is None else scalars([*choices.free, *scales]),
        fixed=scalars(choices.fixed),
        positive=[*choices.positive, *scales, *(scalar_parameters(model).keys() & with_priors)],
        bounds={name: choices.bounds[name] for name in scalars(choices.bounds)},
        dtype=np.float64,
        may_be_empty=True,
    )
    found = []
    for name, in_logs in zip(unknowns.names, unknowns.in_logs, strict=True):
        low, high = bounds_of(choices.bounds, name, in_logs)
        own = _Parameter(name, "model", np.nan, in_logs, name in scales, lower=low, upper=high)
        if name == "shape" and is_pella_tomlinson(model) and not in_logs:
            own = own._replace(in_logs=True, shift=-1.0)  # so that its coordinate is SPiCT's log n
        found.append(own)
    return found


def _first_guess(
    reading: Reading, free: list[str], trends: starting.Trends
) -> tuple[Dynamics, Array]:
    """The model to start from, and the log mean of each stock."""
    model = as_float64(without_gradient(reading.model))
    xp, dynamics = array_module(trends, model), Dynamics(model, reading.fishery)
    levels, changes = starting.levels_from_catches(dynamics, trends), {}
    if hasattr(model, "first_guess"):
        guess = model.first_guess(xp.exp(trends.stocks + levels[None]), xp.exp(trends.catches))
        changes = {name: guess[name] for name in free if name in guess and at_default(model, name)}
    for name in set(reading.noise_scales) & set(free):
        changes[name] = xp.where(getattr(model, name) == 0, FIRST_NOISE, abs(getattr(model, name)))
    dynamics = Dynamics(as_float64(model.replace(**changes)), reading.fishery)
    return dynamics, as_float64(starting.levels_from_model(dynamics, trends, levels))


def _other_parameters(reading: Reading, catchability: Array, choices: Choices) -> list[_Parameter]:
    indices = range(1, len(catchability) + 1)
    catches = range(1, len(reading.fishery.caught_from) + 1)
    found = []
    if reading.noise_matrix is not None and reading.noise_matrix not in choices.fixed:
        sizes = row_sizes(without_gradient(getattr(reading.model, reading.noise_matrix)))
        low, high = bounds_of(choices.bounds, reading.noise_matrix, in_logs=True)
        for name, size in zip(numbered("noise", reading.stocks), sizes, strict=True):
            found.append(_Parameter(name, "noise", size, is_sd=True, lower=low, upper=high))
    for name, start in zip(numbered("catchability", indices), catchability, strict=True):
        found.append(_Parameter(name, "catchability", start))
    noises = {"index_noise": indices, "catch_noise": catches, "fishing_noise": catches}
    for kind, labels in noises.items():
        for name in numbered(kind, labels):
            found.append(_Parameter(name, kind, FIRST_NOISE, is_sd=True))
    return found


def _coordinates(parameters: list[_Parameter], noise_matrix: str | None) -> Coordinates:
    names, kinds, starts, in_logs, is_sd, _, _, shift = zip(*parameters, strict=True)
    if clash := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"The fit has a {clash[0]} of its own: fix or rename the model's.")
    xp = array_module(starts)
    size = abs(xp.stack(starts))
    unit = xp.where(np.array(in_logs) | (size == 0), 1.0, size)
    return Coordinates(names, kinds, in_logs, is_sd, noise_matrix, as_array(shift, float), unit)


def _priors(
    reading: Reading, coordinates: Coordinates, levels: Array, given: Mapping[str, Prior | None]
) -> Priors:
    """In the order of the logarithms in `Production.log_prior`."""
    is_spict = is_pella_tomlinson(reading.model)
    if is_spict and "shape" in given:
        raise ValueError("The shape may be negative, so its prior is on n, which is shape + 1.")
    if is_spict and given.get("n") is not None and "shape" not in coordinates.names:
        raise ValueError("A prior on n has no effect: set the model's shape, which is not fitted.")
    kinds = {
        name: name if kind == "model" else kind
        for name, kind in zip(coordinates.names, coordinates.kinds, strict=True)
    }
    indices = range(1, coordinates.kinds.count("catchability") + 1)
    catches = range(1, coordinates.kinds.count("catch_noise") + 1)
    labels = {"index_noise_ratio": indices, "catch_noise_ratio": catches, "first_f": catches}
    for kind, own in (labels | {"first_biomass": reading.stocks}).items():
        kinds |= dict.fromkeys(numbered(kind, own), kind)
    defaults = dict(DEFAULTS)
    if is_spict:
        kinds |= {"first_depletion": "first_depletion", "n": "n"}
    else:
        for name, level in zip(numbered("first_biomass", reading.stocks), levels, strict=True):
            defaults[name] = array_module(level).exp(level), VAGUE
    priors = priors_for(kinds, defaults, given)
    for name in given.keys() - {*coordinates.names, *coordinates.kinds}:
        if (prior := given[name]) is not None and prior[1] == 0:
            advice = " Or set the model's shape, and fix that." if name == "n" else ""
            raise ValueError(
                f"An SD of 0 fixes only a parameter, which {name} is not: give it a small one."
                f"{advice}"
            )
    return priors


def _weights(timing: np.ndarray, steps: int, in_years: bool) -> np.ndarray:
    """The nearest point takes an index. In years, the two 1 Januaries share it."""
    if in_years:
        return np.stack([1 - timing, timing], axis=-1)
    return np.eye(steps + 1)[np.floor(timing * steps + 0.5).astype(int)]


def _start(
    series: Production, parameters: list[_Parameter], states: Array, max_steps: int
) -> Start:
    coordinates, count = series.coordinates, len(parameters)
    xp = array_module(coordinates, series.priors, [own.start for own in parameters])
    start, lower, upper = (
        coordinates.vector(xp.asarray([getattr(own, field) for own in parameters], float))
        for field in ("start", "lower", "upper")
    )
    lower = xp.where(np.array(coordinates.is_sd), xp.maximum(lower, LEAST_LOG_SD), lower)
    mean, sd = series.priors.mean[:count], series.priors.sd[:count]
    start = xp.where(sd < _FIRM, mean, start)
    return Start(
        parameters=fail_if(start, ~(abs(plain(start)) < np.inf), NOT_POSITIVE),
        states=states,
        hessian=as_array(_FIRST_CURVATURE * np.eye(count), float),
        lower=xp.where(sd == 0, mean, lower),
        upper=xp.where(sd == 0, mean, upper),
        max_steps=as_array(max_steps, np.int32),
    )
