"""Newton's method in a box, for a few parameters of any scale.

Optimistix's minimisers take no bounds and depend on scale. Here the Hessian is scaled by its
diagonal, so a parameter of 1e-11 and one of 1e3 are alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

_DAMPINGS = (0.0, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1.0, 10.0, 1e2, 1e3, 1e5, 1e8)


class Minimum(NamedTuple):
    point: Array
    converged: Array
    hessian: Array


def minimise(
    loss: Callable[[Array], Array], start: Array, lower: Array, upper: Array, max_steps: Any
) -> Minimum:
    """The minimum of a negative log-likelihood, to a ten-thousandth of a standard error."""
    eps = jnp.finfo(start.dtype).eps

    def step(state: Any) -> Any:
        count, (x, _, _), _ = state
        hessian, (height, slope) = jax.jacfwd(_with_value(loss), has_aux=True)(x)
        free = ~(((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0)))
        scale, sizes, axes = spectrum(hessian, free)
        pull = axes.T @ (scale * slope)

        def trial(damping: Array) -> Array:
            change = scale * (axes @ (pull / (abs(sizes) + damping + 10 * eps)))
            return jnp.clip(x - change, lower, upper)

        trials = jax.vmap(trial)(jnp.asarray(_DAMPINGS, x.dtype))
        heights = jnp.nan_to_num(jax.vmap(loss)(trials), nan=jnp.inf, neginf=jnp.inf)
        promised = jnp.sum(pull**2 / (abs(sizes) + 1e3 * eps))
        rounding = 30 * eps * (1 + abs(height))
        stuck = ~(heights.min() < height)
        converged = (promised < 1e-8) | (stuck & (promised < 1e-3 + 100 * rounding))
        following = jnp.where(stuck, x, trials[jnp.argmin(heights)])
        return count + 1, Minimum(following, converged, hessian), converged | stuck

    no = jnp.asarray(False)
    first = 0, Minimum(jnp.clip(start, lower, upper), no, jnp.diag(start)), no
    with jax.default_matmul_precision("highest"):
        return jax.lax.while_loop(lambda s: ~s[2] & (s[0] < max_steps), step, first)[1]


def spectrum(hessian: Array, free: Array) -> tuple[Array, Array, Array]:
    """The scale that makes the diagonal 1, and the eigenvalues and vectors after scaling."""
    diagonal = abs(jnp.diag(hessian))
    scale = jnp.where(free & (diagonal > 0), jax.lax.rsqrt(diagonal), 0)
    scaled = scale[:, None] * hessian * scale[None, :] + jnp.diag(~free).astype(hessian.dtype)
    sizes, axes = jnp.linalg.eigh(scaled)
    return scale, sizes, axes


def _with_value(loss: Callable[[Array], Array]) -> Callable[[Array], Any]:
    def slope(x: Array) -> Any:
        both = jax.value_and_grad(loss)(x)
        return both[1], both

    return slope
