"""The maximum sustainable yield of each fished stock, and the biomass and F that give it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.calibration.state_space.dynamics import Dynamics
from jaxfish.core.implicit import without_gradient
from jaxfish.core.model import State
from jaxfish.models.surplus_production import PellaTomlinson

_LOG_FACTORS = np.linspace(-9, 9, 361)  # of the present stock, among which the best is sought
_NEWTON_STEPS = 5
_NEAR_FOX = 1e-6  # a shape below this takes the series


def is_pella_tomlinson(model: Any) -> bool:
    """Not so for a subclass with a growth or a noise of its own."""
    own = type(model)
    return isinstance(model, PellaTomlinson) and (own.drift, own.diffusion) == (
        PellaTomlinson.drift,
        PellaTomlinson.diffusion,
    )


def reference_points(dynamics: Dynamics, log_x: State) -> dict[str, Array]:
    """The logarithms of "msy", "b_msy" and "f_msy"; NaN where there is no maximum."""
    if is_pella_tomlinson(dynamics.model):
        return {name: jnp.log(value)[None] for name, value in _spict(dynamics.model).items()}
    found = [_best(dynamics, log_x, stock) for stock in dynamics.fishery.fished]
    msy, biomass = jnp.log(jnp.array(found)).T
    return {"msy": msy, "b_msy": biomass, "f_msy": msy - biomass}


def _spict(model: Any) -> dict[str, Array]:
    """With the corrections for noise that SPiCT uses, which are of first order in its variance."""
    shape, variance = model.shape, jnp.sum(model.noise**2)
    safe = jnp.where(abs(shape) < _NEAR_FOX, 1, shape)
    log_depletion = -jnp.where(abs(shape) < _NEAR_FOX, 1 - shape / 2, jnp.log1p(safe) / safe)
    biomass, f = model.capacity * jnp.exp(log_depletion), model.growth / (1 + shape)
    return {
        "msy": f * biomass * (1 - variance * (1 + shape) / 2 / (1 - (1 - f) ** 2)),
        "b_msy": biomass * (1 - variance * (1 + f * (shape - 1) / 2) / (f * (2 - f) ** 2)),
        "f_msy": f - variance * shape * (1 - f) / (2 - f) ** 2,
        "deterministic_msy": f * biomass,
        "deterministic_b_msy": biomass,
        "deterministic_f_msy": f,
    }


def _best(dynamics: Dynamics, log_x: State, stock: int) -> tuple[Array, Array]:
    """A stock's largest surplus and its size there, with the other stocks held as they are."""

    def surplus(level: Array, dynamics: Dynamics, log_x: State) -> Array:
        return dynamics.surplus(jnp.exp(log_x.at[stock].set(level)))[stock]

    def newton(level: Array, *given: Any) -> Array:
        slope, bend = jax.value_and_grad(jax.grad(surplus))(level, *given)
        spacing = _LOG_FACTORS[1] - _LOG_FACTORS[0]
        return level + jnp.clip(slope / jnp.where(bend < 0, -bend, np.inf), -spacing, spacing)

    held = without_gradient((dynamics, log_x))
    levels = held[1][stock] + _LOG_FACTORS
    heights = jnp.nan_to_num(jax.vmap(lambda level: surplus(level, *held))(levels), nan=-np.inf)
    top = jnp.argmax(heights)
    level = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, at: newton(at, *held), levels[top])
    level = newton(level, dynamics, log_x)  # a last step from the maximum carries its derivative

    msy, fishery = surplus(level, dynamics, log_x), dynamics.fishery
    biomass = jnp.exp(level)
    if dynamics.in_years and fishery.before_growth[fishery.caught_from.index(stock)]:
        biomass += msy  # what grows is then what the catch has left
    exists = (top > 0) & (top < len(levels) - 1) & (heights[top] > 0)
    return jnp.where(exists, msy, np.nan), jnp.where(exists, biomass, np.nan)
