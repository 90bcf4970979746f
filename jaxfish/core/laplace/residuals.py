"""One-step-ahead residuals, by a Kalman filter on the model made linear at its fitted states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PyTree

from jaxfish.core.jit.programs import program
from jaxfish.core.laplace.series import Parameters, Series, States, misses, windows

_VAGUE = 30.0  # the SD of the first states' logarithms, in place of a flat prior
# A forecast whose SD is above this rests on that vagueness, and not on earlier observations.
_MOST_SD = 5.0


class _Filtered(NamedTuple):
    """The departure of 1 January's states from the fitted ones, given all earlier observations."""

    mean: Float[Array, " shared"]
    covariance: Float[Array, "shared shared"]


@program
def one_step_ahead(
    series: Series, parameters: Parameters, states: States
) -> Float[Array, "year observation"]:
    """Each observation's miss, in standard deviations of its forecast from all before it.

    If the model is right they are independent standard normals. They are NaN where nothing was
    observed, and for the first observations, which nothing forecasts.
    """
    shared = series.shared

    def year(known: _Filtered, row: PyTree) -> tuple[_Filtered, Array]:
        window, inputs, observed = row

        def shocks(window: Array) -> Array:
            return series.innovations(parameters, window, inputs).standardised

        def missed(window: Array) -> Array:
            return misses(series.predictions(parameters, window, inputs), observed)

        mean, covariance = _forecast(*known, shocks(window), jax.jacfwd(shocks)(window))
        slopes = -jax.jacfwd(missed)(window)
        error, cross = missed(window) - slopes @ mean, slopes @ covariance
        root = jnp.linalg.cholesky(cross @ slopes.T + jnp.eye(len(observed)))
        gain = cho_solve((root, True), cross[:, -shared:]).T
        known = _Filtered(
            mean[-shared:] + gain @ error,
            covariance[-shared:, -shared:] - gain @ cross[:, -shared:],
        )

        sd = jnp.diag(root) * jnp.exp(series.predictions(parameters, window, inputs).log_sd)
        residuals = solve_triangular(root, error, lower=True)
        return known, jnp.where(jnp.isnan(observed) | (sd > _MOST_SD), jnp.nan, residuals)

    first = states[:shared]
    precision = jnp.eye(shared) / _VAGUE**2 - jax.hessian(series.log_prior, 1)(parameters, first)
    covariance = jnp.linalg.inv(precision)
    mean = covariance @ jax.grad(series.log_prior, 1)(parameters, first)
    rows = windows(series, states), series.inputs, series.observed
    return jax.lax.scan(year, _Filtered(mean, covariance), rows)[1]


def _forecast(mean: Array, covariance: Array, shocks: Array, slopes: Array) -> tuple[Array, Array]:
    """Of a whole window's departure from the fitted states, given that of its 1 January."""
    shared = len(mean)
    by_shocks = jnp.linalg.inv(slopes[:, shared:])
    by_january = jnp.concatenate([jnp.eye(shared), -by_shocks @ slopes[:, :shared]])
    by_shocks = jnp.pad(by_shocks, ((shared, 0), (0, 0)))
    return (
        by_january @ mean - by_shocks @ shocks,
        by_january @ covariance @ by_january.T + by_shocks @ by_shocks.T,
    )
