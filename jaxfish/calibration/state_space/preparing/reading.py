"""What a model's code says about its catches and its noise, read at a few trial states."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.calibration.state_space import noisy
from jaxfish.calibration.state_space.dynamics import Dynamics, Fishery
from jaxfish.calibration.state_space.preparing.observations import stocks_named
from jaxfish.calibration.unknowns import reaching, scalar_parameters
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.methods import timed_methods
from jaxfish.control.problems.problem import DiscreteProblem, Problem, require_problem, variables
from jaxfish.core.errors import known, warn_user
from jaxfish.core.jit.programs import brief_program
from jaxfish.models.economics import as_matrix

FIRST_NOISE = 0.2
_ANY_VALUE = 0.37  # for a state or a traced parameter; unlike a round number, it is no threshold
_SAME = 1e-6


class Reading(NamedTuple):
    """The model with noise, and the parameters that shape its growth or scale its noise.

    `noise_matrix` names a matrix of volatilities, of which each row's size is to be fitted.
    """

    model: Problem
    stocks: tuple[str, ...]
    fishery: Fishery
    growth: list[str]
    noise_scales: list[str]
    noise_matrix: str | None


class _Slopes(NamedTuple):
    by_states: Float[np.ndarray, "trial stock stock"]
    by_controls: Float[np.ndarray, "trial stock control"]


def read(model: Problem, indices: int, catch_names: Sequence[str | None]) -> Reading:
    require_problem(model)
    stocks = _stock_count(model, indices)
    model, matrix = _with_noise(model, stocks)
    point = prepared(model, stocks)[0]
    if point.structure.jumps or {"drift", "diffusion", "transition"} & set(timed_methods(model)):
        raise TypeError(
            "fit_state_space needs stocks that have no jumps, and do not read the time."
        )
    model, names = point.problem, tuple(v.name for v in variables(model, stocks, point.controls)[0])
    trial = jax.tree.map(_known_or_any, model)
    with jax.core.eval_context():
        x = _trial_state(trial, stocks)
        slopes = jax.device_get(_slopes(trial, x, np.zeros(point.controls)))
        fishery = (_in_years if point.is_discrete else _in_time)(slopes, x, len(catch_names))
        by_name = stocks_named(catch_names, names)
        if by_name not in (None, fishery.caught_from):
            order = ", ".join(names[stock] for stock in fishery.caught_from)
            raise ValueError(f"The columns of catches must be in this order: {order}.")
        scales = _noise_scales(Dynamics(trial, fishery), x, matrix)
        growth = reaching(trial, lambda own: Dynamics(own, fishery).surplus(jnp.asarray(x)))
    return Reading(model, names, fishery, [n for n in growth if n not in scales], scales, matrix)


def fished_stocks(model: Problem) -> list[int]:
    """The stocks whose catches a fit needs, for a model with `state_variables`."""
    stocks = len(model.state_variables)
    point = prepared(model, stocks)[0]
    if not point.is_discrete:
        return [stock for stock, controls in enumerate(point.structure.moved_by) if controls]
    x = _trial_state(model, stocks)
    slopes = jax.device_get(_slopes(point.problem, x, np.zeros(point.controls)))
    return list(_in_years(slopes, x, point.controls).caught_from)


def _known_or_any(leaf: Any) -> Any:
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    if (numbers := known(leaf)) is not None:
        return numbers
    pattern = np.eye(*leaf.shape) if leaf.ndim == 2 else np.ones(leaf.shape)
    return (_ANY_VALUE * pattern).astype(leaf.dtype)


def _stock_count(model: Problem, indices: int) -> int:
    if model.state_variables:
        return len(model.state_variables)
    grid = model.default_grid()
    return indices if grid is None else grid.ndim


def _trial_state(model: Problem, stocks: int) -> np.ndarray:
    grid = model.default_grid()
    top = np.ones(stocks) if grid is None else np.asarray(grid.upper, float)
    return _ANY_VALUE * top / np.linspace(1, 1.3, stocks)


def _with_noise(model: Any, stocks: int) -> tuple[Problem, str | None]:
    """The model with some noise, and the name of its matrix of volatilities if it has one."""
    fields = {field.name: field for field in dataclasses.fields(model)}
    for name in {"noise", noisy.FIELD} & fields.keys():
        if fields[name].metadata.get("converter") is as_matrix:
            noise = getattr(model, name)
            if noise is None or not np.any(_ANY_VALUE if (own := known(noise)) is None else own):
                noise = FIRST_NOISE
            matrix = noise * np.eye(stocks) if np.ndim(noise) == 0 else noise
            return model.replace(**{name: matrix}), name
    if "noise" in fields and model.noise is None:
        model = model.replace(noise=FIRST_NOISE)
    structure = prepared(model, stocks)[0].structure
    if structure.noise_axes or structure.shocked:
        return model, None
    return noisy.with_process_noise(model, FIRST_NOISE * np.eye(stocks)), noisy.FIELD


@brief_program
def _slopes(model: Any, x: np.ndarray, u: np.ndarray) -> _Slopes:
    """Of the drift or the transition, at `x` and at half of it."""

    def step(x: Array, u: Array) -> Array:
        if isinstance(model, DiscreteProblem):
            return jnp.asarray(model.transition(x, u, jnp.zeros(model.shocks))).reshape(x.shape)
        return jnp.asarray(model.drift(x, u)).reshape(x.shape)

    # A control of exactly zero may sit on a kink, as in maximum(u, 0).
    return _Slopes(*jax.vmap(jax.jacfwd(step, (0, 1)), (0, None))(jnp.stack([x, x / 2]), u + 1e-10))


def _in_time(slopes: _Slopes, x: np.ndarray, columns: int) -> Fishery:
    """A column of catches for each control, if each takes from one stock; else for each stock."""
    effect = slopes.by_controls
    if (effect > 0).any() or not (effect < 0).any():
        raise ValueError("fit_state_space needs a fishery: controls that only take from stocks.")
    stocks, controls = np.nonzero(effect[0].T < 0)[::-1]
    taken = -effect[:, stocks, controls]
    if (odd := np.isclose(taken[0], taken[1], _SAME, 0) & ~np.isclose(taken[0], 1, _SAME)).any():
        warn_user(
            f"The model takes {taken[0, odd][0]:.4g} from a stock for each unit of a control. The "
            "catches are read as all that is taken, in the stock's own unit.",
            UserWarning,
        )
    count, fished = effect.shape[2], tuple(np.unique(stocks).tolist())
    if columns == count and controls.tolist() == list(range(count)):
        return Fishery(len(x), count, tuple(stocks.tolist()))
    if columns != len(fished):
        raise ValueError(
            f"catches needs a column for each of the {len(fished)} fished stocks, "
            f"but has {columns}."
        )
    return Fishery(len(x), count, fished)


def _in_years(slopes: _Slopes, x: np.ndarray, columns: int) -> Fishery:
    """Find, for each control, a kind of catch that would change next year's stocks as it does."""
    states, count, kinds = np.stack([x, x / 2]), slopes.by_controls.shape[2], []
    for control in range(count):
        for stock, is_share, before in np.ndindex(len(x), 2, 2):
            effect = slopes.by_states[:, :, stock] if before else np.eye(len(x))[None, stock]
            effect = effect * (states[:, stock, None] if is_share else 1)
            if np.allclose(
                slopes.by_controls[:, :, control], -effect, _SAME, _SAME * abs(effect).max()
            ):
                kinds.append((stock, bool(is_share), bool(before)))
                break
        else:
            raise ValueError(
                f"Control {control + 1} is neither a stock's catch nor the share of it that is "
                "caught, so the catches cannot be matched to it. For the fit, write it as one."
            )
    if columns != count:
        raise ValueError(f"catches needs {count} columns, one for each control, but has {columns}.")
    return Fishery(len(x), count, *zip(*kinds, strict=True))


def _noise_scales(dynamics: Dynamics, x: np.ndarray, matrix: str | None) -> list[str]:
    """The parameters without which a stock would have no noise."""
    values = scalar_parameters(dynamics.model)
    start = {
        name: np.asarray(value or FIRST_NOISE, float)
        for name, value in values.items()
        if np.asarray(value).dtype.kind == "f"
    }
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
