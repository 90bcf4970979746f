"""Gaussian likelihoods for a year's change in the stocks."""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfish.calibration.series import Changes
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.model import as_array

METHODS = ("fiml", "least_squares", "diffusion")


class Misfit(NamedTuple):
    log_likelihood: Float[Array, ""]
    residuals: Float[Array, "year state"]
    covariance: Float[Array, "state state"]


class YearlySteps(eqx.Module):
    """Each year's relative growth is normal, with the covariance that fits best.

    Least squares and FIML differ only in `one_variance`. That is traced, so they share a program.
    """

    one_variance: Bool[Array, ""]

    @property
    def method(self) -> str:
        return "least_squares" if self.one_variance else "fiml"

    def __call__(self, model: ControlProblem, noise: Array | None, data: Changes) -> Misfit:
        drift = jax.vmap(model.drift)(data.before, data.catch)
        residuals = (data.after - data.before - drift) / data.before
        full, states = _second_moment(residuals, data.weight), residuals.shape[1]
        common = jnp.trace(full) / states * jnp.eye(states, dtype=full.dtype)
        covariance = jnp.where(self.one_variance, common, full)
        per_year = states * (1 + jnp.log(2 * jnp.pi)) + _log_determinant(covariance)
        return Misfit(-0.5 * data.weight.sum() * per_year, residuals, covariance)


class Diffusion(eqx.Module):
    """The trapezoidal rule in log stocks (Sargan 1974), with each catch spread over its year.

    Its relative bias is about λ² / 12 for a stock that recovers at λ a year; Euler's is λ / 2.
    `noise` holds volatilities proportional to the stocks, or is None for the model's own.
    """

    @property
    def method(self) -> str:
        return "diffusion"

    def __call__(self, model: ControlProblem, noise: Array | None, data: Changes) -> Misfit:
        def covariance_at(x: Array) -> Array:
            shocks = jnp.asarray(model.diffusion(x)) / x[:, None] if noise is None else noise
            return jnp.sum(shocks[:, None, :] * shocks[None, :, :], axis=-1)

        def year(before: Array, after: Array, catch: Array) -> tuple[Array, Array]:
            def half_trend(x: Array) -> Array:
                return (model.drift(x, catch) / x - jnp.diag(covariance_at(x)) / 2) / 2

            residual = jnp.log(after / before) - half_trend(before) - half_trend(after)
            covariance = covariance_at(jnp.sqrt(before * after))
            distance = jnp.sum(residual * _solve(covariance, residual))
            size = len(before) * jnp.log(2 * jnp.pi) + _log_determinant(covariance)
            # The residual depends on the year's end too, so the density needs its Jacobian.
            slope = jax.jacfwd(half_trend)(after) * after[None, :]
            jacobian = _log_determinant(jnp.eye(len(after), dtype=after.dtype) - slope)
            return jacobian - 0.5 * (size + distance), residual

        terms, residuals = jax.vmap(year)(data.before, data.after, data.catch)
        log_likelihood = jnp.sum(data.weight * terms)
        return Misfit(log_likelihood, residuals, _second_moment(residuals, data.weight))


Likelihood: TypeAlias = YearlySteps | Diffusion


def likelihood_for(method: str) -> Likelihood:
    if method == "diffusion":
        return Diffusion()
    return YearlySteps(as_array(method == "least_squares", bool))


def _second_moment(residuals: Array, weight: Array) -> Array:
    products = weight[:, None, None] * residuals[:, :, None] * residuals[:, None, :]
    return products.sum(axis=0) / weight.sum()


# One stock needs no factorisation, whose second derivatives are slow to trace and to compile.
def _log_determinant(matrix: Array) -> Array:
    return jnp.log(abs(matrix[0, 0])) if len(matrix) == 1 else jnp.linalg.slogdet(matrix)[1]


def _solve(matrix: Array, vector: Array) -> Array:
    return vector / matrix[0] if len(matrix) == 1 else jnp.linalg.solve(matrix, vector)
