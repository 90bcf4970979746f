"""Stock-recruitment curves."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfish.assessment.arrays import as_table
from jaxfish.assessment.least_squares import least_squares
from jaxfish.core.errors import ConvergenceError, fail_if, plain
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Scalar, precision

CURVES = ("beverton-holt", "ricker", "hockey-stick")

_LEAST_PAIRS = 3  # two would be met exactly, and leave no variance
_LEAST_VARIANCE = 1e-30  # keeps the gradient of the root finite where the fit is exact


class BevertonHolt(NamedTuple):
    r"""Beverton and Holt's curve of the median recruits $R$ at a spawning biomass $S$.

    $$
    R = \frac{\text{maximum} \cdot S}{\text{half} + S}
    $$

    Attributes:
        maximum: the recruits that a very large stock gives.
        half: the spawning biomass that gives half of those.
        log_sd: the SD of log recruits about the curve.
    """

    maximum: Scalar
    half: Scalar
    log_sd: Scalar = 0.0

    def __call__(self, spawning_biomass: Array) -> Array:
        """The curve at a spawning biomass.

        Args:
            spawning_biomass: a number or an array, in the unit of `half`.

        Returns:
            The median recruits, of the same shape and in the unit of `maximum`.
        """
        return self.maximum * spawning_biomass / (self.half + spawning_biomass)


def share_of_maximum(xp: ModuleType, curve: str, relative: Array) -> Array:
    """One of the `CURVES`, at a spawning biomass `relative` to that of its bend.

    The bend is Beverton-Holt's half value, Ricker's peak, or the hockey stick's corner.
    """
    if curve == "ricker":
        return relative * xp.exp(1 - relative)
    return xp.minimum(relative, 1) if curve == "hockey-stick" else BevertonHolt(1, 1)(relative)


def fit_beverton_holt(spawning_biomass: ArrayLike, recruits: ArrayLike) -> BevertonHolt:
    """Fit Beverton and Holt's curve by least squares in logarithms.

    Args:
        spawning_biomass: `(pairs,)`, in any unit. Pairs with NaN or zero are left out, and 3 or
            more must remain.
        recruits: those that each biomass gave, `(pairs,)`, so the series are already lagged.

    Returns:
        The curve. Where the data show no bend, `half` is far below or far above every biomass.
    """
    dtype = precision(spawning_biomass, recruits)
    spawners, recruits = as_table(spawning_biomass, dtype), as_table(recruits, dtype)
    if spawners.shape != recruits.shape or spawners.ndim != 1:
        raise ValueError("spawning_biomass and recruits must be series of the same length.")
    used = (plain(spawners) > 0) & (plain(recruits) > 0)
    message = f"A Beverton-Holt fit needs {_LEAST_PAIRS} or more positive pairs."
    used = fail_if(used, used.sum() < _LEAST_PAIRS, message)
    curve, converged = _fit_curve(spawners, recruits, used)
    message = "The Beverton-Holt fit did not converge."
    return fail_if(curve, ~plain(converged), message, error=ConvergenceError)


@program
def _fit_curve(spawners: Array, recruits: Array, used: Array) -> tuple[BevertonHolt, Array]:
    spawners, recruits = jnp.where(used, spawners, 1), jnp.where(used, recruits, 1)
    typical = jnp.mean(spawners, where=used)

    def half_at(unknown: Array) -> Array:
        return typical * jnp.exp(unknown)

    def log_maxima(unknown: Array) -> Array:
        """The maximum that each pair implies, given the half value."""
        return jnp.log(recruits * (1 + half_at(unknown) / spawners))

    def residuals(unknown: Array) -> Array:
        return jnp.where(used, log_maxima(unknown) - jnp.mean(log_maxima(unknown), where=used), 0)

    best, converged = least_squares(residuals, jnp.zeros((), spawners.dtype))
    maximum = jnp.exp(jnp.mean(log_maxima(best), where=used))
    variance = jnp.sum(residuals(best) ** 2) / (used.sum() - 2).astype(spawners.dtype)
    curve = BevertonHolt(maximum, half_at(best), jnp.sqrt(variance + _LEAST_VARIANCE))
    return curve, converged
