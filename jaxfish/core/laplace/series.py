"""What a state-space model supplies, and the joint density that follows from it.

The latent states are one long vector. A year's terms read one window of it: the states on
1 January, any within the year, and those on the next 1 January, which the next window shares.
"""

import abc
import math
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

Parameters: TypeAlias = Float[Array, " parameter"]
States: TypeAlias = Float[Array, " latent"]
Window: TypeAlias = Float[Array, " window"]
Windows: TypeAlias = Float[Array, "year window"]
Blocks: TypeAlias = Float[Array, "year window window"]

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class Innovations(NamedTuple):
    """A year's shocks as standard normals, and half the log determinant of their covariance."""

    standardised: Float[Array, " shock"]
    log_scale: Float[Array, ""]


class Predictions(NamedTuple):
    mean: Float[Array, " observation"]
    log_sd: Float[Array, " observation"]


class Series(eqx.Module):
    """A model with normal shocks and observations. `observed` is NaN where there is none.

    `inputs` is whatever else is known, by year. The methods are given one year's row of it.
    """

    observed: Float[Array, "year observation"]
    inputs: PyTree

    @property
    @abc.abstractmethod
    def shared(self) -> int:
        """The number of states on 1 January."""

    @abc.abstractmethod
    def innovations(self, parameters: Parameters, window: Window, inputs: PyTree) -> Innovations:
        """One shock for each state of the window after the first `shared`."""

    @abc.abstractmethod
    def predictions(self, parameters: Parameters, window: Window, inputs: PyTree) -> Predictions:
        """Of a row of `observed`."""

    @abc.abstractmethod
    def derived(self, parameters: Parameters, window: Window, inputs: PyTree) -> PyTree:
        """The year's quantities that need standard errors."""

    def log_prior(self, parameters: Parameters, first: Float[Array, " shared"]) -> Array:
        """Of the parameters and the first states. By default it is flat."""
        return jnp.zeros((), first.dtype)


def log_normal(standardised: Array, log_sd: Array | float) -> Array:
    return -0.5 * standardised**2 - log_sd - HALF_LOG_2PI


def windows(series: Series, states: States) -> Float[Array, "year window ..."]:
    """Each year's window. `states` may have further axes."""
    shared, rest = series.shared, states.shape[1:]
    own = states[:-shared].reshape(len(series.observed), -1, *rest)
    following = jnp.concatenate([own[1:, :shared], states[None, -shared:]])
    return jnp.concatenate([own, following], axis=1)


def misses(predicted: Predictions, observed: Array) -> Array:
    """In standard deviations, and 0 where nothing was observed."""
    seen = ~jnp.isnan(observed)
    gap = jnp.where(seen, jnp.where(seen, observed, 0) - predicted.mean, 0)
    return gap * jnp.exp(-predicted.log_sd)


def log_density(series: Series, parameters: Parameters, states: States) -> Array:
    """Of the observations and the states together, with the priors."""
    return of_windows(series, parameters, windows(series, states))


def of_windows(series: Series, parameters: Parameters, by_year: Windows) -> Array:
    """`log_density`, as if each year had its own copy of the states that it shares."""
    each_year = jax.vmap(_year, (None, None, 0, 0, 0))
    terms = each_year(series, parameters, by_year, series.inputs, series.observed)
    return terms.sum() + series.log_prior(parameters, by_year[0, : series.shared])


def curvature(series: Series, parameters: Parameters, states: States) -> Blocks:
    """The Hessian of -`log_density` in the states, as overlapping blocks that add up to it.

    The windows do not interact, so one product gives the same column of every year's block.
    """
    by_year, slope = windows(series, states), jax.grad(partial(of_windows, series, parameters))

    def column(direction: Window) -> Windows:
        return -jax.jvp(slope, (by_year,), (jnp.broadcast_to(direction, by_year.shape),))[1]

    return jax.vmap(column, out_axes=1)(jnp.eye(by_year.shape[1]))


def _year(
    series: Series, parameters: Parameters, window: Window, inputs: PyTree, observed: Array
) -> Array:
    shocks = series.innovations(parameters, window, inputs)
    predicted = series.predictions(parameters, window, inputs)
    fits = log_normal(misses(predicted, observed), predicted.log_sd)
    process = log_normal(shocks.standardised, 0.0).sum() - shocks.log_scale
    return process + jnp.where(jnp.isnan(observed), 0, fits).sum()
