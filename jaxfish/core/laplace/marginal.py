"""The likelihood with the states integrated out by Laplace's approximation, and its gradient.

With J the joint log density, û its mode in the d states and H its Hessian there, that is

    J(û) - ½ log det(-H) + (d / 2) log 2π.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfish.core.jit.programs import program
from jaxfish.core.laplace.elimination import covariances, factorise, solve
from jaxfish.core.laplace.series import (
    HALF_LOG_2PI,
    Parameters,
    Series,
    States,
    curvature,
    log_density,
)

_MOST_STEPS = 200
_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01)  # of Newton's step; trying all costs less than a Hessian
_LONGEST_STEP = 3.0  # states are logarithms, and a longer step may reach another mode
_LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e12
# Of the squared distance to the mode, in standard errors. The last step squares it again.
_CONVERGED = 1e-9


class Marginal(NamedTuple):
    """The log-likelihood is NaN if the states have no mode."""

    parameters: Parameters
    log_likelihood: Float[Array, ""]
    gradient: Parameters
    states: States


class _Newton(NamedTuple):
    states: States
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def marginal(series: Series, parameters: Parameters, guess: States) -> Marginal:
    return at_mode(series, parameters, mode(series, parameters, guess))


@program
def mode(series: Series, parameters: Parameters, guess: States) -> States:
    """The most likely states, by damped Newton steps; NaN if there are none."""
    lengths = jnp.asarray(_LENGTHS)

    def density(states: States) -> Array:
        return log_density(series, parameters, states)

    def unfinished(now: _Newton) -> Array:
        return ~now.converged & (now.steps < _MOST_STEPS) & (now.damping < _MOST_DAMPING)

    def step(now: _Newton) -> _Newton:
        height, slope = jax.value_and_grad(density)(now.states)
        factor = factorise(curvature(series, parameters, now.states), series.shared, now.damping)
        change = solve(factor, slope)
        near = slope @ change < _CONVERGED
        change *= jnp.minimum(1, _LONGEST_STEP / abs(change).max())
        trials = now.states[None] + lengths[:, None] * change[None]
        heights = jnp.nan_to_num(jax.vmap(density)(trials), nan=-jnp.inf, posinf=-jnp.inf)
        best = jnp.where(near, 0, jnp.argmax(heights))  # there, rounding hides the gain
        better = near | (heights[best] > height)
        less = jnp.where(now.damping > _LEAST_DAMPING, now.damping / 10, 0)
        return _Newton(
            jnp.where(better, trials[best], now.states),
            jnp.where(better, less, jnp.maximum(10 * now.damping, _LEAST_DAMPING)),
            now.steps + 1,
            near & (now.damping == 0),
        )

    first = _Newton(guess, jnp.zeros(()), jnp.int32(0), jnp.asarray(False))
    found = jax.lax.while_loop(unfinished, step, first)
    return jnp.where(found.converged, found.states, jnp.nan)


@program
def at_mode(series: Series, parameters: Parameters, states: States) -> Marginal:
    """The log-likelihood and its gradient, given the mode.

    The determinant's derivative is the trace of H⁻¹ dH, which needs only the inverse's blocks.
    It moves with the mode too, and one more solve says how the mode moves.
    """
    blocks, pull_back = jax.vjp(lambda *at: curvature(series, *at), parameters, states)
    factor = factorise(blocks, series.shared)
    directly, by_states = pull_back(-0.5 * covariances(factor))
    shift = solve(factor, by_states)

    def moved(parameters: Parameters) -> tuple[Array, Array]:
        height, change = jax.jvp(lambda u: log_density(series, parameters, u), (states,), (shift,))
        return height + change, height

    by_density, height = jax.grad(moved, has_aux=True)(parameters)
    log_likelihood = height - 0.5 * factor.log_determinant + len(states) * HALF_LOG_2PI
    return Marginal(parameters, log_likelihood, by_density + directly, states)
