"""The likelihood with the states integrated out by Laplace's approximation, and its gradient.

With J the joint log density, û its mode in the d states and H its Hessian there, that is

    J(û) - ½ log det(-H) + (d / 2) log 2π.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfish.core.jit.programs import program
from jaxfish.core.laplace.elimination import Factor, covariance_roots, factorise, solve
from jaxfish.core.laplace.series import (
    HALF_LOG_2PI,
    Blocks,
    Parameters,
    Series,
    States,
    Windows,
    curvature,
    log_density,
    of_windows,
    windows,
)

# From a guess, and from the mode of nearby parameters, where failing soon costs a shorter trial.
COLD_STEPS, WARM_STEPS = np.int32(300), np.int32(25)
# Of Newton's step, from none of it. Trying all costs less than a Hessian.
_LENGTHS = np.array([0, 1, 0.5, 0.2, 0.05, 0.01])
_LONGEST_STEP = 3.0  # states are logarithms, and a longer step may reach another mode
# Marquardt's damping, and the factor by which it rises after a failed step and else falls.
_LEAST_DAMPING, _MOST_DAMPING, _DAMPING_FACTOR = 1e-2, 1e12, 10
_LEAST_FALL = 10  # near the mode, a step that divides the distance by less has met rounding
# Of the squared distance to the mode, in standard errors. Where a variance is small, the
# determinant feels even a distance of 1e-12, so the steps go on while they gain.
_NEAR, _CONVERGED = 1e-9, 1e-18


class Marginal(NamedTuple):
    """The log-likelihood is NaN if the states have no mode."""

    parameters: Parameters
    log_likelihood: Float[Array, ""]
    gradient: Parameters
    states: States


class Mode(NamedTuple):
    """The most likely states, the factor of the Hessian there, and its `covariance_roots`."""

    states: States
    log_density: Float[Array, ""]
    factor: Factor
    roots: Blocks


class _Newton(NamedTuple):
    """`height`, `factor` and `distance` belong to the states before the last step."""

    states: States
    height: Float[Array, ""]
    factor: Factor
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    distance: Float[Array, ""]
    converged: Bool[Array, ""]


def marginal(series: Series, parameters: Parameters, guess: States, steps: ArrayLike) -> Marginal:
    return at_mode(series, parameters, mode(series, parameters, guess, steps))


@program
def mode(series: Series, parameters: Parameters, guess: States, max_steps: ArrayLike) -> Mode:
    """By damped Newton steps. The density is NaN if they find none."""
    density = partial(log_density, series, parameters)

    def unfinished(now: _Newton) -> Array:
        return ~now.converged & (now.steps < max_steps) & (now.damping < _MOST_DAMPING)

    def step(now: _Newton) -> _Newton:
        factor = factorise(curvature(series, parameters, now.states), series.shared, now.damping)
        slope = jax.grad(density)(now.states)
        change = solve(factor, slope)
        distance = slope @ change
        is_near, has_stalled = distance < _NEAR, distance > now.distance / _LEAST_FALL
        change *= jnp.minimum(1, _LONGEST_STEP / abs(change).max())
        trials = now.states[None] + _LENGTHS[:, None] * jnp.nan_to_num(change)[None]
        heights = jnp.nan_to_num(jax.vmap(density)(trials), nan=-jnp.inf, posinf=-jnp.inf)
        best = jnp.where(is_near, 1, jnp.argmax(heights))  # near the mode, rounding hides the gain
        less = jnp.where(now.damping > _LEAST_DAMPING, now.damping / _DAMPING_FACTOR, 0)
        return _Newton(
            trials[best],
            heights[0],
            factor,
            jnp.where(best > 0, less, jnp.maximum(_DAMPING_FACTOR * now.damping, _LEAST_DAMPING)),
            now.steps + 1,
            distance,
            (now.damping == 0) & ((distance < _CONVERGED) | (is_near & has_stalled)),
        )

    zero = jnp.zeros(())
    shared, years = series.shared, len(series.observed)
    rows = jnp.zeros((years, (len(guess) - shared) // years, 1))
    empty = Factor(rows * rows.mT, rows.repeat(shared, axis=2), jnp.eye(shared), zero)
    first = _Newton(guess, zero, empty, zero, jnp.int32(0), zero + jnp.inf, jnp.asarray(False))
    found = jax.lax.while_loop(unfinished, step, first)
    height = jnp.where(found.converged, found.height, jnp.nan)
    return Mode(found.states, height, found.factor, covariance_roots(found.factor))


def expanded(series: Series, parameters: Parameters, states: States) -> Mode:
    """The `Mode` of states that are known to be one. Unlike the search, it has derivatives."""
    factor = factorise(curvature(series, parameters, states), series.shared)
    return Mode(states, log_density(series, parameters, states), factor, covariance_roots(factor))


@program
def at_mode(series: Series, parameters: Parameters, at: Mode) -> Marginal:
    """The log-likelihood and its gradient.

    The derivative of log det(-H) is the trace of H⁻¹ dH. With H⁻¹ = Σ r rᵀ over the columns r of
    the roots, that is a sum of the gradient's second derivatives along each r. The determinant
    also moves with the mode, and one more solve says how the mode moves.
    """
    by_year, to_states = jax.vjp(partial(windows, series), at.states)

    def gradient(by_year: Windows) -> tuple[Parameters, Windows]:
        return jax.grad(of_windows, argnums=(1, 2))(series, parameters, by_year)

    def second_derivative(column: Windows) -> tuple[Parameters, Windows]:
        def slope(by_year: Windows) -> tuple[Parameters, Windows]:
            return jax.jvp(gradient, (by_year,), (column,))[1]

        return jax.jvp(slope, (by_year,), (column,))[1]

    directly, by_windows = (
        part.sum(axis=0) / 2 for part in jax.vmap(second_derivative, 2)(at.roots)
    )
    shift = windows(series, solve(at.factor, *to_states(by_windows)))
    (of_density, _), (through_mode, _) = jax.jvp(gradient, (by_year,), (shift,))
    volume = len(at.states) * HALF_LOG_2PI - at.factor.log_determinant / 2
    total = of_density + directly + through_mode
    return Marginal(parameters, at.log_density + volume, total, at.states)
