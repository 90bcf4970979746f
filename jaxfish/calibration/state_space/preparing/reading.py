"""What a model's code says about its catches and its noise, read at a few trial states."""

import contextlib
import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.calibration.state_space import noisy
from jaxfish.calibration.state_space.dynamics import (
    FORMS,
    Dynamics,
    Fishery,
    StockModel,
    drift_of,
    next_stocks,
)
from jaxfish.calibration.state_space.preparing.observations import stocks_named
from jaxfish.calibration.unknowns import float_parameters, reaching
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.methods import timed_methods
from jaxfish.control.problems.problem import (
    ControlProblem,
    DiscreteProblem,
    Problem,
    require_problem,
    variables,
)
from jaxfish.core.errors import known, warn_user
from jaxfish.core.jit.programs import brief_program
from jaxfish.core.jit.tracing import is_traced
from jaxfish.core.model import Scalar
from jaxfish.models.economics import as_matrix

FIRST_NOISE = 0.2  # the log SD from which any noise is fitted, unless the model has a value
_ANY_VALUE = 0.37  # for a state or a traced parameter; unlike a round number, it is no threshold
_STATE_SPREAD = 1.3  # between the first and last trial stock, so that no two are alike
_TRIAL_SHARE = 0.3  # of a stock, which each form of control is tried for taking
_ABOVE_ZERO = 1e-10  # a control at which maximum(u, 0) has a slope, and not its kink
_SAME = 1e-6  # a relative gap that float32 may leave
_MOST_STOCKS = 8  # that are tried for a model that does not say how many it has


class Reading(NamedTuple):
    """The model with noise, and the parameters that shape its growth or scale its noise.

    `noise_matrix` names a matrix of volatilities, of which each row's size is to be fitted.
    """

    model: StockModel
    stocks: tuple[str, ...]
    fishery: Fishery
    growth: list[str]
    noise_scales: list[str]
    noise_matrix: str | None


class _Slopes(NamedTuple):
    by_controls: Float[np.ndarray, "trial stock control"]
    needs_control: dict[str, Bool[Array, ""]]  # as an effort's efficiency does, to have any effect


def read(model: Problem, catch_names: Sequence[str | None]) -> Reading:
    require_problem(model)
    stocks = _stock_count(model, len(catch_names))
    model, matrix = _with_noise(model, stocks)
    point = prepared(model, stocks)[0]
    if point.structure.jumps or {"drift", "diffusion", "transition"} & set(timed_methods(model)):
        raise TypeError(
            "fit_state_space needs stocks that have no jumps, and do not read the time."
        )
    names = tuple(variable.name for variable in variables(model, stocks, point.controls)[0])
    model = cast(StockModel, point.problem)
    trial = jax.tree.map(_known_or_any, model)
    with jax.core.eval_context():
        x = _trial_state(trial, stocks)
        if point.is_discrete:
            fishery, of_controls = _in_years(trial, x, point.controls, len(catch_names)), []
        else:
            slopes = jax.device_get(_slopes(trial, x, np.zeros(point.controls)))
            fishery = _in_time(slopes.by_controls, len(catch_names))
            of_controls = [name for name, flag in slopes.needs_control.items() if flag]
        by_name = stocks_named(catch_names, names)
        if by_name not in (None, fishery.caught_from):
            order = ", ".join(names[stock] for stock in fishery.caught_from)
            raise ValueError(f"The columns of catches must be in this order: {order}.")
        scales = _noise_scales(Dynamics(trial, fishery), x, matrix)
        growth = reaching(trial, lambda own: Dynamics(own, fishery).surplus(jnp.asarray(x)))
    growth = [name for name in growth if name not in (*scales, *of_controls)]
    return Reading(model, names, fishery, growth, scales, matrix)


def fished_stocks(model: Problem) -> list[int]:
    """The stocks whose catches a fit needs, for a model with `state_variables`."""
    stocks = len(model.state_variables)
    point = prepared(model, stocks)[0]
    if not point.is_discrete:
        return [stock for stock, controls in enumerate(point.structure.moved_by) if controls]
    x = _trial_state(model, stocks)
    yearly = cast(DiscreteProblem, point.problem)
    return list(_in_years(yearly, x, point.controls, point.controls).caught_from)


def _known_or_any(leaf: object) -> object:
    """A traced parameter gives way to plain numbers, so that the model can be tried."""
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    if (numbers := known(leaf)) is not None:
        return numbers
    pattern = np.eye(*leaf.shape) if leaf.ndim == 2 else np.ones(leaf.shape)
    return (_ANY_VALUE * pattern).astype(leaf.dtype)


def _stock_count(model: Problem, catches: int) -> int:
    """As the model declares; or else the first number for which its methods' shapes agree."""
    if model.state_variables:
        return len(model.state_variables)
    if (grid := model.default_grid()) is not None:
        return grid.ndim
    for count in dict.fromkeys([catches, *range(1, _MOST_STOCKS + 1)]):
        with contextlib.suppress(ValueError, TypeError, IndexError):
            prepared(model, count)
            return count
    return catches  # with which the model's own error will show


def _trial_state(model: Problem, stocks: int) -> np.ndarray:
    grid = model.default_grid()
    top = np.ones(stocks) if grid is None else np.asarray(grid.upper, float)
    return _ANY_VALUE * top / np.linspace(1, _STATE_SPREAD, stocks)


def _with_noise(model: Problem, stocks: int) -> tuple[Problem, str | None]:
    """The model with some noise, and the name of its matrix of volatilities if it has one."""
    fields = {field.name: field for field in dataclasses.fields(model)}
    for name in {"noise", noisy.FIELD} & fields.keys():
        if fields[name].metadata.get("converter") is as_matrix:
            noise = getattr(model, name)
            if not is_traced(noise) and not np.any(noise):
                noise = FIRST_NOISE
            matrix = noise * np.eye(stocks) if np.ndim(noise) == 0 else noise
            return model.replace(**{name: matrix}), name
    if "noise" in fields and getattr(model, "noise", None) is None:
        model = model.replace(noise=FIRST_NOISE)
    structure = prepared(model, stocks)[0].structure
    if structure.noise_axes or structure.shocked:
        return model, None
    return noisy.with_process_noise(model, FIRST_NOISE * np.eye(stocks)), noisy.FIELD


@brief_program
def _slopes(model: ControlProblem, x: np.ndarray, u: np.ndarray) -> _Slopes:
    """Of the drift, at `x` and at half of it."""

    def step(x: Array, u: Array, values: dict[str, Scalar]) -> Array:
        return drift_of(model.replace(**values), x, u)

    states = jnp.stack([x, x / 2, x])
    controls = jnp.stack([u + _ABOVE_ZERO, u + _ABOVE_ZERO, u])
    slopes = jax.vmap(jax.jacfwd(step, (1, 2)), (0, 0, None))
    by_controls, by_values = slopes(states, controls, float_parameters(model))
    needs_control = {name: own[0].any() & ~own[2].any() for name, own in by_values.items()}
    return _Slopes(by_controls[:2], needs_control)


def _in_time(effect: Float[np.ndarray, "trial stock control"], columns: int) -> Fishery:
    """A column of catches for each control, if each takes from one stock; else for each stock."""
    if (effect > 0).any() or not (effect < 0).any():
        raise ValueError("fit_state_space needs a fishery: controls that only take from stocks.")
    stocks, controls = np.nonzero(effect[0].T < 0)[::-1]
    taken = -effect[:, stocks, controls]
    is_constant = np.isclose(taken[0], taken[1], rtol=_SAME, atol=0)
    if (odd := is_constant & ~np.isclose(taken[0], 1, rtol=_SAME)).any():
        warn_user(
            f"The model takes {taken[0, odd][0]:.4g} from a stock for each unit of a control. The "
            "catches are read as all that is taken, in the stock's own unit.",
            UserWarning,
        )
    count, fished = effect.shape[2], tuple(np.unique(stocks).tolist())
    if columns == count and controls.tolist() == list(range(count)):
        return Fishery(effect.shape[1], count, tuple(stocks.tolist()))
    if columns != len(fished):
        raise ValueError(
            f"catches needs a column for each of the {len(fished)} fished stocks, "
            f"but has {columns}."
        )
    return Fishery(effect.shape[1], count, fished)


def _in_years(model: DiscreteProblem, x: np.ndarray, controls: int, columns: int) -> Fishery:
    """Find, for each control, a form in which it changes next year's stocks as a catch would."""
    stocks, none = len(x), np.zeros(controls)
    caught = _TRIAL_SHARE * np.diag(x)
    trials = list(itertools.product(range(controls), range(stocks), FORMS))
    settings = [np.eye(controls)[j] * FORMS[form](_TRIAL_SHARE, x[i]) for j, i, form in trials]
    rows = [(x, none), *((x - own, none) for own in caught), *((x, u) for u in settings)]
    results = np.asarray(_transitions(model, *map(np.array, zip(*rows, strict=True))))
    if_caught = {True: results[1 : 1 + stocks], False: results[0] - caught}  # before growth or not
    found: dict[int, tuple[int, str, bool]] = {}
    for (control, stock, form), result in zip(trials, results[1 + stocks :], strict=True):
        has_effect = not np.allclose(result, results[0], rtol=_SAME, atol=0)
        for before, expected in if_caught.items():
            if has_effect and np.allclose(result, expected[stock], rtol=_SAME, atol=0):
                found.setdefault(control, (stock, form, before))
    if unknown := set(range(controls)) - found.keys():
        raise ValueError(
            f"Control {min(unknown) + 1} is not a stock's catch, the share of it that is caught, "
            "or its F, so the catches cannot be matched to it. For the fit, write it as one."
        )
    if columns != controls:
        raise ValueError(f"catches needs a column for each of {controls} controls, not {columns}.")
    return Fishery(stocks, controls, *zip(*found.values(), strict=True))


@brief_program
def _transitions(model: DiscreteProblem, states: np.ndarray, controls: np.ndarray) -> Array:
    def following(x: Array, u: Array) -> Array:
        return next_stocks(model, x, u, jnp.zeros(model.shocks))

    return jax.vmap(following)(jnp.asarray(states), jnp.asarray(controls))


def _noise_scales(dynamics: Dynamics, x: np.ndarray, matrix: str | None) -> list[str]:
    """The parameters without which a stock would have no noise."""
    values = float_parameters(dynamics.model)
    start = {name: np.asarray(value or FIRST_NOISE, float) for name, value in values.items()}
    noise, without = jax.device_get(_noise_without_each(dynamics, x, start))
    if not np.isfinite(noise).all():
        raise ValueError(f"The model gives NaN, or a stock below zero, at the stocks {x.round(4)}.")
    if np.linalg.matrix_rank(noise) < len(x):
        raise ValueError(
            f"A state-space fit needs noise of its own in each of the {len(x)} stocks, but the "
            f"model's has rank {np.linalg.matrix_rank(noise)}."
        )
    return [] if matrix else [name for name in start if (without[name] == 0).all(axis=1).any()]


@brief_program
def _noise_without_each(
    dynamics: Dynamics, x: np.ndarray, values: dict[str, np.ndarray]
) -> tuple[Array, dict[str, Array]]:
    def noise(kept: Array) -> Array:
        changed = {
            name: value * own for (name, value), own in zip(values.items(), kept, strict=True)
        }
        other = Dynamics(dynamics.model.replace(**changed), dynamics.fishery)
        return other.change(jnp.log(x), jnp.zeros(len(dynamics.fishery.caught_from)))[1]

    found = jax.vmap(noise)(1 - jnp.eye(len(values) + 1, len(values), -1))
    return found[0], dict(zip(values, found[1:], strict=True))
