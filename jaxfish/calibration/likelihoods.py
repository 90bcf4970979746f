"""Three Gaussian likelihoods for a year's change in the stocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.calibration.series import Changes
from jaxfish.control.problems.problem import ControlProblem

METHODS = ("fiml", "least_squares", "diffusion")


class Assessment(NamedTuple):
    log_likelihood: Array
    residuals: Array
    covariance: Array


def likelihood(
    method: str, model: ControlProblem, noise: Array | None, data: Changes
) -> Assessment:
    """The likelihood, with the residuals' covariance at its best value unless it is modelled."""
    if method == "diffusion":
        return _diffusion(model, noise, data)
    drift = jax.vmap(model.drift)(data.before, data.catch)
    residuals = (data.after - data.before - drift) / data.before
    covariance = _second_moment(residuals, data.weight)
    if method == "least_squares":
        covariance = jnp.mean(jnp.diag(covariance)) * jnp.eye(len(covariance), dtype=drift.dtype)
    per_year = len(covariance) * (1 + jnp.log(2 * jnp.pi)) + jnp.linalg.slogdet(covariance)[1]
    return Assessment(-0.5 * data.weight.sum() * per_year, residuals, covariance)


def _second_moment(residuals: Array, weight: Array) -> Array:
    products = weight[:, None, None] * residuals[:, :, None] * residuals[:, None, :]
    return products.sum(axis=0) / weight.sum()


def _diffusion(model: ControlProblem, noise: Array | None, data: Changes) -> Assessment:
    """The trapezoidal rule in log stocks (Sargan 1974), with each catch spread over its year.

    Its relative bias is about λ² / 12 for a stock that recovers at λ a year; Euler's is λ / 2.
    `noise` holds volatilities proportional to the stocks, or is None for the model's own.
    """

    def spread(x: Array) -> Array:
        shocks = jnp.asarray(model.diffusion(x)) / x[:, None] if noise is None else noise
        return jnp.sum(shocks[:, None, :] * shocks[None, :, :], axis=-1)

    def year(before: Array, after: Array, catch: Array) -> tuple[Array, Array]:
        def half_trend(x: Array) -> Array:
            return (model.drift(x, catch) / x - jnp.diag(spread(x)) / 2) / 2

        residual = jnp.log(after / before) - half_trend(before) - half_trend(after)
        covariance = spread(jnp.sqrt(before * after))
        distance = jnp.sum(residual * jnp.linalg.solve(covariance, residual))
        size = len(before) * jnp.log(2 * jnp.pi) + jnp.linalg.slogdet(covariance)[1]
        # The residual depends on the year's end too, so the density needs its Jacobian.
        slope = jax.jacfwd(half_trend)(after) * after[None, :]
        stretch = jnp.linalg.slogdet(jnp.eye(len(after), dtype=after.dtype) - slope)[1]
        return stretch - 0.5 * (size + distance), residual

    terms, residuals = jax.vmap(year)(data.before, data.after, data.catch)
    return Assessment(
        jnp.sum(data.weight * terms), residuals, _second_moment(residuals, data.weight)
    )
