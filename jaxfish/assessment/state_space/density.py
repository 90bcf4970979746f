"""The model. Its states are log N at each age on 1 January, and then the distinct log F.

Log F and log recruitment are random walks. Older fish are last year's survivors, and the catch
follows Baranov's equation, each with a lognormal error.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxfish.assessment.baranov import mortality_to_spawning
from jaxfish.assessment.state_space.layout import Places
from jaxfish.core.laplace.series import (
    Innovations,
    Parameters,
    Predictions,
    Series,
    Window,
    log_normal,
)

_PRIOR_SD = 3.0  # of an unseen first log N: a factor of 20, which only keeps it finite


class Year(NamedTuple):
    """What is known of one year. `catch_scale` holds places among the parameters."""

    natural_mortality: Float[Array, " age"]
    stock_weight: Float[Array, " age"]
    maturity: Float[Array, " age"]
    f_before_spawning: Float[Array, " age"]
    m_before_spawning: Float[Array, " age"]
    catch_scale: Int[np.ndarray, " age"]


class YearClasses(Series):
    """`timing` is the middle of each survey, those by age first.

    The first log N have a prior with the mean `first_guess`, but only where `has_prior` is 1.
    """

    places: Places
    f_of_age: Float[np.ndarray, "age f_state"]
    timing: Float[Array, " survey"]
    mean_f_weights: Float[np.ndarray, " age"]
    first_guess: Float[Array, " age"]
    has_prior: Float[np.ndarray, " age"]
    f_correlation: str = eqx.field(static=True)
    biomass: tuple[str, ...] = eqx.field(static=True)

    @property
    def shared(self) -> int:
        return sum(self.f_of_age.shape)

    def innovations(self, parameters: Parameters, window: Window, inputs: Year) -> Innovations:
        log_n, log_f = self.split(window[: self.shared])
        next_n, next_f = self.split(window[self.shared :])
        survivors = log_n - self.f_of_age @ jnp.exp(log_f) - inputs.natural_mortality
        plus_group = jnp.logaddexp(survivors[-2:-1], survivors[-1:])
        expected = jnp.concatenate([log_n[:1], survivors[:-2], plus_group])
        log_sd, root = parameters[self.places.n_sd], self.f_root(parameters)
        whitening = solve_triangular(root, jnp.eye(len(root)), lower=True)
        return Innovations(
            jnp.append((next_n - expected) * jnp.exp(-log_sd), whitening @ (next_f - log_f)),
            log_sd.sum() + jnp.log(jnp.diag(root)).sum(),
        )

    def predictions(self, parameters: Parameters, window: Window, inputs: Year) -> Predictions:
        log_n, log_f = self.split(window[: self.shared])
        f = self.f_of_age @ jnp.exp(log_f)
        total = f + inputs.natural_mortality
        catch = log_n + self.f_of_age @ log_f + jnp.log(-jnp.expm1(-total) / total)
        surveyed = log_n[None] - self.timing[:, None] * total[None]
        by_age = len(surveyed) - len(self.biomass)
        masses = [
            _log_spawning_biomass(log_n, f, inputs)
            if kind == "spawning"
            else jnp.log(jnp.exp(numbers) @ inputs.stock_weight)
            for kind, numbers in zip(self.biomass, surveyed[by_age:], strict=True)
        ]
        indices = jnp.append(surveyed[:by_age], jnp.array(masses))
        means = (
            catch - _at(parameters, inputs.catch_scale),
            indices + _at(parameters, self.places.catchability),
        )
        return Predictions(jnp.concatenate(means), _at(parameters, self.places.observation_sd))

    def log_prior(self, parameters: Parameters, first: Array) -> Array:
        gaps = (self.split(first)[0] - self.first_guess) / _PRIOR_SD
        return self.has_prior @ log_normal(gaps, math.log(_PRIOR_SD))

    def derived(self, parameters: Parameters, window: Window, inputs: Year) -> dict[str, Array]:
        log_n, log_f = self.split(window[: self.shared])
        f = self.f_of_age @ jnp.exp(log_f)
        return {
            "recruits": log_n[0],
            "spawning_biomass": _log_spawning_biomass(log_n, f, inputs),
            "mean_f": jnp.log(self.mean_f_weights @ f),
        }

    def split(self, states: Array) -> tuple[Array, Array]:
        """Log N and log F."""
        ages = len(self.f_of_age)
        return states[..., :ages], states[..., ages:]

    def f_root(self, parameters: Parameters) -> Float[Array, "f_state f_state"]:
        """The Cholesky factor of the covariance of a year's steps in log F."""
        states = np.arange(self.f_of_age.shape[1])
        distance = abs(states[:, None] - states[None])
        distance = np.minimum(distance, 1) if self.f_correlation == "equal" else distance
        rho = jnp.tanh(_at(parameters, self.places.f_correlation))
        powers = jnp.stack([rho**power for power in range(distance.max() + 1)])
        sd = jnp.exp(parameters[self.places.f_sd])
        return sd[:, None] * jnp.linalg.cholesky(powers[distance])


def _at(parameters: Parameters, places: Array | np.ndarray) -> Array:
    """The unused place, -1, reads 0."""
    return jnp.append(parameters, 0)[places]


def _log_spawning_biomass(log_n: Array, f: Array, year: Year) -> Array:
    before = mortality_to_spawning(f, year)
    return jnp.log(jnp.exp(log_n - before) @ (year.stock_weight * year.maturity))
