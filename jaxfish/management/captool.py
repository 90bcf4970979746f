"""Today's rule for capelin: a stochastic projection from the October survey to spawning."""

import functools
import statistics
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.assessment.baranov import ratio
from jaxfish.core.model import Model, Scalar
from jaxfish.core.ranges import LOG_SD, RATE, TINY
from jaxfish.ecosystem.quantities import quantity, setting
from jaxfish.management.rules import Situation

_DRAWS = 1024  # evenly spread, these give a quota to about 0.5% of the surveyed stock
_HALF_MONTHS = 6  # from 1 January to 1 April
_MID_FEBRUARY, _MID_MARCH = 3, 5  # the half months that start with a catch, counted from 0
_USUAL_STOCK = 1000.0  # thousand tonnes, at which `predation` is stated
_SECANT_STEPS = 2  # the spawning stock is nearly linear in the catch


class _Winter(NamedTuple):
    """For each draw, the maturing stock on 1 January, and the most that is eaten by 1 April."""

    stock: Float[Array, " draw"]
    appetite: Float[Array, " draw"]


class CapTool(Model):
    r"""Today's rule for capelin: the largest winter catch that is likely to leave enough to spawn.

    It projects 1,024 draws of the surveyed maturing biomass from 1 October to 1 April. From January
    on, a predator of biomass $P$ eats of a stock $B$, in thousand tonnes over the three months:

    $$
    p P (H + 1000) \frac{B}{H + B}
    $$

    The defaults follow the advice for 2024, and the manual says which of them were assumed.

    Attributes:
        target: the spawning biomass to leave.
        mortality: from October to December, the stock declines by `exp(-mortality)`.
        predation: $p$. At $B = 1000$, the winter's mortality is $p P$.
        late: the share of the catch that is taken in mid-March. The rest is taken in mid-February.
        confidence: the probability of leaving the `target`.
        cv: of a normal error in the surveyed biomass.
        predator_cv: of a lognormal error in $P$.
        predator: its name. If that species is not managed, nothing is eaten.
        mortality_sd: of a normal error in the `mortality`.
        half: $H$, the stock at which the predator eats half its fill.
    """

    target: Scalar = quantity(200.0, "thousand tonnes")
    mortality: Scalar = quantity(0.174, within=RATE)
    predation: Scalar = quantity(1.485e-4, "1/thousand tonnes")
    late: Scalar = quantity(0.7, high=1)
    confidence: Scalar = quantity(0.95, low=0.001, high=0.999)
    cv: Scalar = quantity(0.2, within=LOG_SD)
    predator_cv: Scalar = quantity(0.3, within=LOG_SD)
    predator: str = setting("cod")
    mortality_sd: Scalar = quantity(0.035, within=LOG_SD)
    half: Scalar = quantity(100.0, "thousand tonnes", TINY)

    def __call__(self, now: Situation) -> Array:
        predators = now.stocks[self.predator].biomass if self.predator in now.stocks else 0.0
        winter = self._winter(now.stock.spawning_biomass, predators)
        # More catch leaves less in every draw, so the quota is a quantile of the draws' own.
        unfished = self._spawners(winter, jnp.zeros_like(winter.stock))
        catch = spare = unfished - self.target
        for _ in range(_SECANT_STEPS):
            cost = ratio(abs(unfished - self._spawners(winter, catch)), abs(catch))
            catch = ratio(spare, cost)
        return jnp.maximum(jnp.quantile(catch, 1 - self.confidence), 0)

    def spawning_biomass(
        self, maturing: Scalar, predators: Scalar, catch: Scalar = 0.0
    ) -> Float[Array, " draw"]:
        """Project the stock to 1 April.

        Args:
            maturing: the surveyed maturing biomass on 1 October, in thousand tonnes.
            predators: the predator's biomass, in thousand tonnes.
            catch: the winter's, in thousand tonnes.

        Returns:
            The spawning biomass in each draw, in thousand tonnes, `(1024,)`.
        """
        return jnp.maximum(self._spawners(self._winter(maturing, predators), catch), 0)

    def _winter(self, maturing: Scalar, predators: Scalar) -> _Winter:
        survey, autumn, eaters = jnp.asarray(_normals(), jnp.result_type(self.cv, maturing, float))
        stock = maturing * jnp.maximum(1 + self.cv * survey, 0)
        variance = jnp.log1p(self.predator_cv**2)
        predators = predators * jnp.exp(jnp.sqrt(variance + TINY) * eaters - variance / 2)
        return _Winter(
            stock * jnp.exp(-self.mortality - self.mortality_sd * autumn),
            self.predation * predators * (self.half + _USUAL_STOCK),
        )

    def _spawners(self, winter: _Winter, catch: Scalar) -> Array:
        """Below zero, this is how much the catch and the predator would overdraw the stock."""
        stock = winter.stock
        taken = {_MID_FEBRUARY: (1 - self.late) * catch, _MID_MARCH: self.late * catch}
        for half_month in range(_HALF_MONTHS):
            stock -= taken.get(half_month, 0)
            present = jnp.maximum(stock, 0)
            stock -= winter.appetite / _HALF_MONTHS * present / (self.half + present)
        return stock


@functools.cache
def _normals() -> Float[np.ndarray, "3 draw"]:
    """Three standard normals at the points of a Hammersley set, the same in every year."""

    def radical_inverse(number: int, base: int) -> float:
        return (number % base + radical_inverse(number // base, base)) / base if number else 0.0

    points = [
        [(n + 0.5) / _DRAWS, radical_inverse(n + 1, 3), radical_inverse(n + 1, 2)]
        for n in range(_DRAWS)
    ]
    return np.vectorize(statistics.NormalDist().inv_cdf)(np.transpose(points))
