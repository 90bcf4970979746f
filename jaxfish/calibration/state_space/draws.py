"""Draws of a fitted model's parameters together with its present stock."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxfish.calibration.state_space.result import StateSpaceFit
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import plain, require_count
from jaxfish.core.jit.tracing import array_module, on_device
from jaxfish.core.laplace.precision import in_float64

_MOST_REPLICATES = 100_000


class Draws(NamedTuple):
    """`parameters` has a row for each replicate, for each of the model's fields that was fitted."""

    model: Problem
    year: Int[Array, ""] | int
    stock: Float[ArrayLike, " stock"]
    parameters: Mapping[str, Array | np.ndarray]
    stocks: Float[Array | np.ndarray, "replicate stock"]


@in_float64
def draws_of(fit: StateSpaceFit, key: PRNGKeyArray, replicates: int) -> Draws:
    """From the normal distribution of the estimates.

    A noise is drawn on its own scale, and all else on the fit's. Where a noise may be zero, its
    logarithm is vague only downward, and a normal one would also give absurdly large noises.
    """
    if require_count("replicates", replicates, least=2) > _MOST_REPLICATES:
        raise ValueError(f"replicates can be at most {_MOST_REPLICATES:,}.")
    found, series, stocks = fit._fit, fit._series, len(fit.stocks)
    row, count = plain(fit.present_year) - fit.years.start, len(found.parameters)
    normals = plain(jax.random.normal(key, (replicates, count + stocks)))
    xp, coordinates = array_module(found, normals), series.coordinates
    if replicates > 2 * (count + stocks):  # an exact mean and covariance steady the quantiles
        normals = xp.linalg.qr(normals - normals.mean(axis=0, keepdims=True))[0] * replicates**0.5

    variances, axes = xp.linalg.eigh(found.covariance)
    changes = normals[:, :count] @ (axes * xp.sqrt(xp.maximum(variances, 0))[None]).T
    given = xp.linalg.cholesky(found.uncertainty.conditional[row, :stocks, :stocks])
    of_stocks = changes @ found.uncertainty.response[row, :stocks].T + normals[:, count:] @ given.T
    changes = xp.where(np.array([coordinates.is_sd]), xp.log(abs(1 + changes)), changes)
    vectors = xp.clip(
        found.parameters[None] + changes, found.start.lower[None], found.start.upper[None]
    )
    with np.errstate(over="ignore"):
        parameters = coordinates.changes(series.start.model, coordinates.natural(vectors))
        drawn = xp.exp(found.januaries[row, None, :stocks] + of_stocks)
    return on_device(Draws(fit.model, fit.present_year, fit.present_stock, parameters, drawn))
