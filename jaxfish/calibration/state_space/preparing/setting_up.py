"""From a model, its data and the user's choices to a series and a start for its fit."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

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
from jaxfish.calibration.unknowns import at_default, choose, scalar_parameters
from jaxfish.core.errors import fail_if, plain
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.laplace.diagnostics import LEAST_LOG_SD
from jaxfish.core.laplace.precision import as_float64
from jaxfish.core.laplace.search import Start
from jaxfish.core.model import as_array

_FIRST_CURVATURE = 20.0  # of each parameter: some twenty observations' worth


class Choices(NamedTuple):
    """The arguments of `fit_state_space` that bear these names."""

    priors: Mapping[str, Prior | None]
    free: Collection[str] | None
    fixed: Collection[str]
    positive: Collection[str]
    bounds: Mapping[str, tuple[Any, Any]]
    steps_per_year: int
    max_steps: int


class _Parameter(NamedTuple):
    name: str
    kind: str
    start: Any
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
        xp.concatenate([data.indices, data.catches], axis=1),
        _weights(data.timing, choices.steps_per_year, guessed.in_years),
        Dynamics(reading.model, reading.fishery),
        coordinates,
        _priors(reading, coordinates, levels, choices.priors),
        levels,
        measured,
    )
    log_f = starting.first_log_f(guessed, log_x, trends.catches)
    by_year = array_module(log_x).concatenate([log_x, log_f], axis=1)
    states = starting.first_states(by_year, choices.steps_per_year)
    return series, _start(series, parameters, states, choices.max_steps)


def _model_parameters(reading: Reading, choices: Choices) -> list[_Parameter]:
    """Those of the model's own scalars that are to be fitted, without their starting values."""
    model, scales = reading.model, reading.noise_scales
    free, fixed, positive = choices.free, choices.fixed, choices.positive
    with_priors = [name for name, prior in choices.priors.items() if prior is not None]
    unknowns = choose(
        model,
        [*reading.growth, *scales],
        None
        if free is None
        else [name for name in (*free, *scales) if name != reading.noise_matrix],
        [name for name in fixed if name != reading.noise_matrix],
        [*positive, *scales, *(scalar_parameters(model).keys() & with_priors)],
        {name: ends for name, ends in choices.bounds.items() if name != reading.noise_matrix},
        np.float64,
        may_be_empty=True,
    )
    found = []
    for name, in_logs in zip(unknowns.names, unknowns.in_logs, strict=True):
        low, high = choices.bounds.get(name, (None, None))
        ends = -np.inf if low is None else low, np.inf if high is None else high
        own = _Parameter(name, "model", None, in_logs, name in scales, *ends)
        if name == "shape" and is_pella_tomlinson(model) and not in_logs:
            own = own._replace(in_logs=True, shift=-1.0)  # so that its coordinate is SPiCT's log n
        found.append(own)
    return found


def _first_guess(
    reading: Reading, free: list[str], trends: starting.Trends
) -> tuple[Dynamics, Array]:
    """The model to start from, and the log mean of each stock."""
    model: Any = as_float64(without_gradient(reading.model))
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
        low, high = choices.bounds.get(reading.noise_matrix, (None, None))
        for name, size in zip(numbered("noise", reading.stocks), sizes, strict=True):
            found.append(_Parameter(name, "noise", size, True, True, low or 0.0, high or np.inf))
    for name, start in zip(numbered("catchability", indices), catchability, strict=True):
        found.append(_Parameter(name, "catchability", start))
    for kind, labels in (
        ("index_noise", indices),
        ("catch_noise", catches),
        ("fishing_noise", catches),
    ):
        found += [
            _Parameter(name, kind, FIRST_NOISE, is_sd=True) for name in numbered(kind, labels)
        ]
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
    indices, catches = (
        range(1, coordinates.kinds.count(k) + 1) for k in ("catchability", "catch_noise")
    )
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
            raise ValueError(
                f"An SD of 0 fixes only a parameter, which {name} is not: give it a small one."
                + " Or set the model's shape, and fix that." * (name == "n")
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
    start = xp.where(sd < 1, mean, start)  # a firm prior is the better guess
    message = "A parameter that must be positive starts at zero or below: set it first."
    return Start(
        fail_if(start, ~(abs(plain(start)) < np.inf), message),
        states,
        as_array(_FIRST_CURVATURE * np.eye(count), float),
        xp.where(sd == 0, mean, lower),
        xp.where(sd == 0, mean, upper),
        as_array(max_steps, np.int32),
    )
