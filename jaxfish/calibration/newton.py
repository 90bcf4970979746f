"""Newton's method in a box, for a few parameters of any scale.

Optimistix's minimisers take no bounds and depend on scale. Here the Hessian is scaled by its
diagonal, so a parameter of 1e-11 and one of 1e3 are alike.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Vector: TypeAlias = Float[Array, " parameter"]
Loss: TypeAlias = Callable[[Vector], Array]

# Each step tries all of these, from Newton's own step to a short one down the gradient.
_DAMPINGS = (0.0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1.0, 10.0, 1e2, 1e3, 1e5, 1e8)

# The squared Newton decrement is the squared distance to the minimum, in standard errors.
_CONVERGED = 1e-8
_NEAR_ENOUGH = 1e-3  # where no step lowers the loss any more

# In units of the precision's eps.
_LEAST_DAMPING = 10  # keeps the step finite along an axis without curvature
_LEAST_CURVATURE = 1e3  # and the decrement
_ROUNDING = 3e3  # of the loss, relative to its size: a decrement below this cannot be seen


class Minimum(NamedTuple):
    point: Vector
    converged: Bool[Array, ""]
    hessian: Float[Array, "parameter parameter"]


class Spectrum(NamedTuple):
    """The `scale` that makes a Hessian's diagonal 1, and the eigenvalues and vectors after it."""

    scale: Vector
    curvatures: Vector
    axes: Float[Array, "parameter parameter"]


class _Search(NamedTuple):
    steps: Int[Array, ""]
    best: Minimum
    done: Bool[Array, ""]


def minimise(loss: Loss, start: Vector, lower: Vector, upper: Vector, max_steps: Array) -> Minimum:
    """The minimum of a negative log-likelihood, to a ten-thousandth of a standard error."""
    eps = jnp.finfo(start.dtype).eps

    def unfinished(search: _Search) -> Array:
        return ~search.done & (search.steps < max_steps)

    def step(search: _Search) -> _Search:
        x = search.best.point
        value, gradient, hessian = _derivatives(loss, x)
        held = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
        changes, decrement = _damped_steps(gradient, spectrum(hessian, ~held))
        trials = jnp.clip(x[None] - changes, lower[None], upper[None])
        values = jnp.nan_to_num(jax.vmap(loss)(trials), nan=jnp.inf, neginf=jnp.inf)

        stuck = ~(values.min() < value)
        near = decrement < _NEAR_ENOUGH + _ROUNDING * eps * (1 + abs(value))
        converged = (decrement < _CONVERGED) | (stuck & near)
        following = jnp.where(stuck, x, trials[jnp.argmin(values)])
        return _Search(search.steps + 1, Minimum(following, converged, hessian), converged | stuck)

    no = jnp.asarray(False)
    # The first step replaces the Hessian, so only its shape matters here.
    first = _Search(jnp.int32(0), Minimum(jnp.clip(start, lower, upper), no, jnp.diag(start)), no)
    with jax.default_matmul_precision("highest"):
        return jax.lax.while_loop(unfinished, step, first).best


def spectrum(hessian: Array, free: Bool[Array, " parameter"]) -> Spectrum:
    diagonal = abs(jnp.diag(hessian))
    scale = jnp.where(free & (diagonal > 0), jax.lax.rsqrt(diagonal), 0)
    scaled = scale[:, None] * hessian * scale[None, :] + jnp.diag(~free).astype(hessian.dtype)
    return Spectrum(scale, *jnp.linalg.eigh(scaled))


def _derivatives(loss: Loss, x: Vector) -> tuple[Array, Vector, Array]:
    """The loss, its gradient and its Hessian, from one pass."""

    def gradient_at(x: Vector) -> tuple[Vector, tuple[Array, Vector]]:
        value, gradient = jax.value_and_grad(loss)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(gradient_at, has_aux=True)(x)
    return value, gradient, hessian


def _damped_steps(
    gradient: Vector, hessian: Spectrum
) -> tuple[Float[Array, "damping parameter"], Array]:
    """The step uphill for each damping, and the squared Newton decrement."""
    eps, curvatures = jnp.finfo(gradient.dtype).eps, abs(hessian.curvatures)
    slopes = hessian.axes.T @ (hessian.scale * gradient)

    def damped(damping: Array) -> Vector:
        lengths = slopes / (curvatures + damping + _LEAST_DAMPING * eps)
        return hessian.scale * (hessian.axes @ lengths)

    decrement = jnp.sum(slopes**2 / (curvatures + _LEAST_CURVATURE * eps))
    return jax.vmap(damped)(jnp.asarray(_DAMPINGS, gradient.dtype)), decrement
