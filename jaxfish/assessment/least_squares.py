"""Levenberg-Marquardt at the caller's precision, differentiable by the implicit rule."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import lineax
import optimistix as optx
from jaxtyping import Array


def least_squares(misses: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The best fit, and whether it converged. A faint pull to zero holds what is left free."""
    tol = jnp.finfo(start.dtype).eps ** 0.5

    def residuals(unknown: Array, _: None) -> Any:
        return misses(unknown), 1e-5 * unknown

    # The default, QR, needs a CUDA routine that JAX cannot export.
    solver: Any = optx.LevenbergMarquardt(rtol=tol, atol=tol, linear_solver=lineax.SVD())
    found: Any = optx.least_squares(residuals, solver, start, max_steps=1000, throw=False)
    return found.value, found.result == optx.RESULTS.successful
