"""The maximum sustainable yield of each fished stock, and the biomass and F that give it."""

from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.calibration.state_space.dynamics import Dynamics
from jaxfish.core.implicit import without_gradient
from jaxfish.core.model import State
from jaxfish.models.surplus_production import PellaTomlinson

_LOG_FACTORS = np.linspace(-9, 9, 361)  # of the present stock, among which the best is sought
_NEWTON_STEPS = 5  # from within 5% of the maximum, these reach it to rounding
_NEAR_FOX = 1e-6  # a shape below this takes the series


def is_pella_tomlinson(model: object) -> TypeGuard[PellaTomlinson]:
    """Not so for a subclass with a growth or a noise of its own."""
    if not isinstance(model, PellaTomlinson):
        return False
    own = type(model)
    return own.drift == PellaTomlinson.drift and own.diffusion == PellaTomlinson.diffusion


def reference_points(dynamics: Dynamics, log_x: State) -> dict[str, Array]:
    """The logarithms of "msy", "b_msy" and "f_msy"; NaN where there is no maximum."""
    if is_pella_tomlinson(dynamics.model):
        points = _in_closed_form(dynamics.model)
        return {name: jnp.log(value)[None] for name, value in points.items()}
    found = [_largest_surplus(dynamics, log_x, stock) for stock in dynamics.fishery.fished]
    msy, biomass = jnp.log(jnp.array(found)).T
    return {"msy": msy, "b_msy": biomass, "f_msy": msy - biomass}


def _in_closed_form(model: PellaTomlinson) -> dict[str, Array]:
    """With the corrections for noise that SPiCT uses, which are of first order in its variance."""
    shape, variance = jnp.asarray(model.shape), jnp.sum(jnp.asarray(model.noise) ** 2)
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


def _largest_surplus(dynamics: Dynamics, log_x: State, stock: int) -> tuple[Array, Array]:
    """A stock's largest surplus and its size there, with the other stocks held as they are."""

    def surplus(level: Array, dynamics: Dynamics, log_x: State) -> Array:
        return dynamics.surplus(jnp.exp(log_x.at[stock].set(level)))[stock]

    def newton(level: Array, dynamics: Dynamics, log_x: State) -> Array:
        slope, curvature = jax.value_and_grad(jax.grad(surplus))(level, dynamics, log_x)
        spacing = _LOG_FACTORS[1] - _LOG_FACTORS[0]
        step = slope / jnp.where(curvature < 0, -curvature, np.inf)
        return level + jnp.clip(step, -spacing, spacing)

    held_dynamics, held_log_x = without_gradient((dynamics, log_x))
    levels = held_log_x[stock] + _LOG_FACTORS
    surpluses = jax.vmap(lambda level: surplus(level, held_dynamics, held_log_x))(levels)
    surpluses = jnp.nan_to_num(surpluses, nan=-np.inf)
    top = jnp.argmax(surpluses)
    level = jax.lax.fori_loop(
        0, _NEWTON_STEPS, lambda _, at: newton(at, held_dynamics, held_log_x), levels[top]
    )
    level = newton(level, dynamics, log_x)  # a last step from the maximum carries its derivative

    msy, fishery = surplus(level, dynamics, log_x), dynamics.fishery
    biomass = jnp.exp(level)
    if dynamics.in_years and fishery.before_growth[fishery.caught_from.index(stock)]:
        biomass += msy  # what grows is then what the catch has left
    exists = (top > 0) & (top < len(levels) - 1) & (surpluses[top] > 0)
    return jnp.where(exists, msy, np.nan), jnp.where(exists, biomass, np.nan)
