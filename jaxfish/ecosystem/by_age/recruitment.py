"""Recruitment from many fits of a curve, each to a resample of the stock's history."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfish.assessment.checks.doubts import doubt
from jaxfish.assessment.recruitment import share_of_maximum
from jaxfish.core.model import Model
from jaxfish.core.normals import autocorrelated
from jaxfish.core.ranges import CORRELATION, TINY
from jaxfish.ecosystem.quantities import Numbers, optional, quantity

MOST_DEVIATION = 3.0  # standard deviations, at which EqSim cuts the noise
_BENDS = 4000  # on a log scale, which finds the best within 0.1%
_LOWEST_BEND, _HIGHEST_BEND = 0.01, 10.0  # of a smooth curve, over the least and most biomass seen
_FAR_BEND, _SHARE_FAR = 3.0, 0.2  # over the most biomass seen; and how many fits may lie past it


class Fit(NamedTuple):
    """One replicate's curve. `choice` is its place among the `curves`."""

    maximum: Array
    bend: Array
    log_sd: Array
    autocorrelation: Array
    choice: Array


class RecruitmentFits(Model):
    """Each replicate has one of these fits. Its median is `maximum` times a share that is

        beverton-holt: x / (1 + x);  ricker: x exp(1 - x);  hockey-stick: min(x, 1)

    where x is the spawning biomass over `bend`. The noise is lognormal and AR(1), and is cut at
    three SDs. A `given` number takes the place of all this.
    """

    _choice: Int[np.ndarray, " fit"]
    _curves: tuple[str, ...] = eqx.field(static=True)
    maximum: Numbers = quantity(unit="million", low=TINY)
    bend: Numbers = quantity(unit="thousand tonnes", low=TINY)
    log_sd: Numbers = quantity(high=5)
    autocorrelation: Numbers = quantity(within=CORRELATION)
    given: Numbers = optional("million")

    def shares(self) -> dict[str, float]:
        """How often each kind of curve fitted best."""
        return {name: float(np.mean(self._choice == i)) for i, name in enumerate(self._curves)}

    def fit(self, number: Array) -> Fit:
        fields = self.maximum, self.bend, self.log_sd, self.autocorrelation, self._choice
        return Fit(*(jnp.take(field, number, mode="wrap") for field in fields))

    def median(self, fit: Fit, spawning_biomass: Array) -> Array:
        relative = spawning_biomass / fit.bend
        share = share_of_maximum(jnp, self._curves[0], relative)
        for number, curve in enumerate(self._curves[1:], 1):
            share = jnp.where(fit.choice == number, share_of_maximum(jnp, curve, relative), share)
        return fit.maximum * share


def next_noise(fit: Fit, deviation: Array, normal: Array) -> tuple[Array, Array]:
    """The next deviation, in SDs, and the factor that it puts on the median."""
    deviation = autocorrelated(deviation, fit.autocorrelation, normal)
    return deviation, jnp.exp(fit.log_sd * jnp.clip(deviation, -MOST_DEVIATION, MOST_DEVIATION))


class _Fitted(NamedTuple):
    """One kind of curve, for each resample. `residuals` are those of the pairs as they were."""

    log_maximum: Float[np.ndarray, " fit"]
    bend: Float[np.ndarray, " fit"]
    variance: Float[np.ndarray, " fit"]
    residuals: Float[np.ndarray, "fit pair"]


def fitted_recruitment(
    spawners: np.ndarray, recruits: np.ndarray, curves: Sequence[str], resamples: int, seed: int
) -> RecruitmentFits:
    """Least squares in logs, as EqSim does it: each resample keeps the curve that suits it best."""
    pairs = len(spawners)
    weights = np.full((1, pairs), 1 / pairs)
    if resamples:
        weights = np.random.default_rng(seed).multinomial(pairs, weights[0], resamples) / pairs
    each = [_fitted(curve, spawners, recruits, weights) for curve in curves]
    choice, fits = np.argmin([own.variance for own in each], axis=0), np.arange(len(weights))
    best = _Fitted(*(np.stack(field)[choice, fits] for field in zip(*each, strict=True)))
    if (far := np.mean(best.bend > _FAR_BEND * spawners.max())) > _SHARE_FAR:
        doubt(
            f"In {far:.0%} of the fits, recruitment levels off only far above any spawning biomass "
            "that was seen, so results at low F are extrapolated. A hockey stick does not do that."
        )
    return RecruitmentFits(
        choice.astype(np.int32),
        tuple(curves),
        np.exp(best.log_maximum),
        best.bend,
        np.sqrt(np.maximum(best.variance, 0)),
        _autocorrelation(best.residuals),
    )


def _fitted(curve: str, spawners: np.ndarray, recruits: np.ndarray, weights: np.ndarray) -> _Fitted:
    """Given its bend, a curve's best maximum is a mean. So each resample tries all bends."""
    least, most = spawners.min(), spawners.max()
    if curve == "ricker":
        least, most = _LOWEST_BEND * most, _HIGHEST_BEND * most
    elif curve == "beverton-holt":
        least, most = _LOWEST_BEND * least, _HIGHEST_BEND * most
    bends = np.geomspace(least, most, _BENDS)
    shares = share_of_maximum(np, curve, spawners / bends[:, None])
    logs = np.log(recruits / shares)
    centred = logs - logs.mean(axis=1, keepdims=True)
    variances = weights @ (centred**2).T - (weights @ centred.T) ** 2
    best = variances.argmin(axis=1)
    log_maximum = np.sum(weights * logs[best], axis=1)
    return _Fitted(
        log_maximum, bends[best], variances.min(axis=1), logs[best] - log_maximum[:, None]
    )


def _autocorrelation(residuals: Float[np.ndarray, "fit pair"]) -> Float[np.ndarray, " fit"]:
    earlier, later = (
        r - r.mean(axis=1, keepdims=True) for r in (residuals[:, :-1], residuals[:, 1:])
    )
    spread = np.sqrt(np.sum(earlier**2, axis=1) * np.sum(later**2, axis=1))
    correlation = np.sum(earlier * later, axis=1) / np.maximum(spread, TINY)
    return np.clip(correlation, CORRELATION.low, CORRELATION.high)
