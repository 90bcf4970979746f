"""Levenberg-Marquardt at the caller's precision, differentiable by the implicit rule."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_RIDGE = 1e-5  # beside residuals in logs, it shifts a fitted value by about its square
_MOST_STEPS = 1000  # only a guard: a fit that needs more is reported as failed


def least_squares(residuals: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The best fit, and whether it converged. A faint ridge penalty holds what is left free."""
    # These are slow to import, and what they compute on import must not join the caller's trace.
    with jax.ensure_compile_time_eval():
        import lineax
        import optimistix as optx

    tol = jnp.finfo(start.dtype).eps ** 0.5

    def with_ridge(unknown: Array, _: None) -> tuple[Array, Array]:
        return residuals(unknown), _RIDGE * unknown

    # The default, QR, needs a CUDA routine that JAX cannot export.
    solver: Any = optx.LevenbergMarquardt(rtol=tol, atol=tol, linear_solver=lineax.SVD())
    function: Any = with_ridge  # Optimistix's types take a pair for a result and an aside
    found: Any = optx.least_squares(function, solver, start, max_steps=_MOST_STEPS, throw=False)
    return found.value, found.result == optx.RESULTS.successful
