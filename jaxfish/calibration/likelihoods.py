"""Three Gaussian likelihoods for a year's change in the stocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.calibration.series import Changes
from jaxfish.control.problem import ControlProblem

METHODS = ("fiml", "least_squares", "diffusion")
_SUBSTEPS = 8


class Assessment(NamedTuple):
    log_likelihood: Array
    residuals: Array
    covariance: Array


def likelihood(method: str, model: ControlProblem, noise: Array | None, data: Changes) -> Assessment:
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
    """The linear noise approximation in log stocks, with each catch spread over its year.

    `noise` holds volatilities proportional to the stocks, or is None for the model's own.
    """

    def spread(x: Array) -> Array:
        shocks = jnp.asarray(model.diffusion(x)) / x[:, None] if noise is None else noise
        return _product(shocks, shocks.T)

    def year(before: Array, after: Array, catch: Array) -> tuple[Array, Array]:
        def trend(change: Array) -> Array:
            # Trial parameters may empty a stock within the year; the limit keeps that finite.
            x = before * jnp.exp(jnp.clip(change, -5, 5))
            return jnp.clip(model.drift(x, catch) / x, -10, 10) - jnp.diag(spread(x)) / 2

        def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            change, covariance = state
            middle = change + 0.5 / _SUBSTEPS * trend(change)
            slope = jax.jacfwd(trend)(middle) / (2 * _SUBSTEPS)
            half = jnp.eye(len(before), dtype=before.dtype) + slope + _product(slope, slope) / 2
            covariance = _product(_product(half, covariance), half.T)
            covariance += spread(before * jnp.exp(middle)) / _SUBSTEPS
            return change + trend(middle) / _SUBSTEPS, _product(_product(half, covariance), half.T)

        start = jnp.zeros_like(before), jnp.zeros((len(before),) * 2, before.dtype)
        change, covariance = jax.lax.fori_loop(0, _SUBSTEPS, step, start)
        residual = jnp.log(after / before) - change
        distance = jnp.sum(residual * jnp.linalg.solve(covariance, residual))
        size = len(before) * jnp.log(2 * jnp.pi) + jnp.linalg.slogdet(covariance)[1]
        return -0.5 * (size + distance), residual

    terms, residuals = jax.vmap(year)(data.before, data.after, data.catch)
    return Assessment(jnp.sum(data.weight * terms), residuals, _second_moment(residuals, data.weight))


def _product(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)
