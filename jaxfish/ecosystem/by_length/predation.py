"""Predation: what is in a predator's stomach, and from that how much it eats."""

import abc
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.assessment.baranov import ratio
from jaxfish.core.model import Model, Scalar, as_array
from jaxfish.core.ranges import TINY
from jaxfish.core.xla.power import bell, expm1, log, power
from jaxfish.ecosystem.quantities import GRAM, Numbers, quantity

_HOURS = 365.25 * 24 / 12  # in a month
# Of the evacuation formula in `Diet`: per °C, and the powers of the body's and the content's
# weights. The latter is what is left of Sᵢ / S^0.52 once the prey's share Sᵢ / S is taken out.
_WARMING, _WEIGHT_POWER, _CONTENT_POWER = 0.13, 0.26, 0.48
_LEAST_PERCENT = 1e-6  # gives an absent group a logarithm
_SMALL_COD = 30  # cm; stands for the age of 3


class Present(NamedTuple):
    """The fish of one species that are in the area, immature and mature."""

    lengths: Float[Array, " length"]
    numbers: Float[Array, "2 length"]
    biomass: Float[Array, "2 length"]


class Prey(Model):
    r"""How a predator takes to one species in its `Diet`.

    Attributes:
        preference: at 1, a tonne of the best length is as good as a tonne of other food.
        evacuation: $\alpha$ in the `Diet`'s equation. A larger one means slower digestion.
    """

    preference: Scalar = quantity(1.0)
    evacuation: Scalar = quantity(58.0, low=TINY)


# Given a prey's name and an amount for each predator length: the sum over predators of that
# amount times the prey's share of the stomach, per thousand tonnes of each prey group.
Shares = Callable[[str, Array], Array]


class Stomach(Model):
    """A model of stomach content. Fullness 1 is `max_fill` of the body weight."""

    max_fill: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def content(
        self, lengths: Array, prey: Mapping[str, Prey], sea: Mapping[str, Present], month: Array
    ) -> tuple[Float[Array, " length"], Shares]:
        """The fullness at each predator length, and how the content divides among the prey."""


class FunctionalResponse(Stomach):
    r"""A stomach that fills as a saturating function of the food at hand.

    A predator of length $L$ has the fullness $\phi = X / (H + X)$. Its food $X$ sums over the
    groups of prey, each with a length $l$, a biomass $B$ and a `preference` $p$:

    $$
    X = X_0 + \sum p B \exp\left(-\frac{\ln^2(l / (\rho L))}{2 \sigma^2}\right)
    $$

    Each group makes up the same share of the stomach as of $X$.

    Attributes:
        max_fill: the content of a full stomach, as a share of the body's weight.
        half: $H$, the food that fills half of it.
        other_food: $X_0$, the food that is not modelled.
        length_ratio: $\rho$, the best length of prey over the predator's.
        length_spread: $\sigma$.
    """

    max_fill: Scalar = quantity(0.025, low=TINY, high=1)
    half: Scalar = quantity(1500.0, "thousand tonnes", TINY)
    other_food: Scalar = quantity(1500.0, "thousand tonnes", TINY)
    length_ratio: Scalar = quantity(0.25, low=TINY)
    length_spread: Scalar = quantity(0.45, low=TINY)

    def content(
        self, lengths: Array, prey: Mapping[str, Prey], sea: Mapping[str, Present], month: Array
    ) -> tuple[Float[Array, " length"], Shares]:
        """The fullness at each predator length, and how the content divides among the prey."""
        # Where groups grow, the table of suitability is new in each month, and takes most of it.
        best = log(self.length_ratio * lengths) / self.length_spread
        suitability, food = {}, jnp.full_like(lengths, self.other_food)
        for name in prey:
            misfit = (log(sea[name].lengths) / self.length_spread)[:, None] - best[None, :]
            suitability[name] = bell(misfit)
            offered = prey[name].preference * sea[name].biomass.sum(axis=0)
            food += jnp.matmul(offered, suitability[name], precision="highest")

        def shares(name: str, amount: Array) -> Array:
            each = jnp.matmul(suitability[name], amount / food, precision="highest")
            return prey[name].preference * each[None, :]

        return food / (self.half + food), shares


class _PreyGroup(NamedTuple):
    """The fish of one species within some lengths, in cm."""

    species: str
    shortest: float = 0
    longest: float = np.inf
    immature: bool = True
    mature: bool = True

    def members(self, fish: Present) -> Float[Array, "2 length"]:
        fits = (fish.lengths >= self.shortest) & (fish.lengths < self.longest)
        stages = as_array([self.immature, self.mature], bool)
        return (stages[:, None] & fits[None, :]).astype(fish.lengths.dtype)


_APPENDIX = (
    _PreyGroup("capelin", longest=10, mature=False),
    _PreyGroup("capelin", shortest=10, mature=False),
    _PreyGroup("capelin", immature=False),
    _PreyGroup("herring"),
    _PreyGroup("cod", longest=20),
    _PreyGroup("cod", shortest=20, longest=_SMALL_COD),
    _PreyGroup("cod", shortest=_SMALL_COD),
)


class LogLinearStomach(Stomach):
    """The stomach of Hagen et al. (1995, Appendix A), for species named capelin, herring and cod.

    Each row of coefficients holds A0 to A8 of a regression, and gives a percentage. Its terms are
    the logarithms of seven groups' percentages of all the fish in the area. Lengths of 20 and
    30 cm stand for the limits between cod of 1, 2 and more years.

    Attributes:
        fill: for the content over the body's weight, `(2, 9)`: cod below 30 cm, and the rest.
        composition: for the parts of the content, `(6, 9)`: PCAP1-3, PHER, PCOD1 and PCOD2.
        max_fill: the content of a full stomach, as a share of the body's weight.
    """

    fill: Numbers = quantity(low=-np.inf)
    composition: Numbers = quantity(low=-np.inf)
    max_fill: Scalar = quantity(0.025, low=TINY, high=1)

    def __check_init__(self) -> None:
        if (np.shape(self.fill), np.shape(self.composition)) != ((2, 9), (6, 9)):
            raise ValueError("fill must have shape (2, 9), and composition (6, 9).")

    def content(
        self, lengths: Array, prey: Mapping[str, Prey], sea: Mapping[str, Present], month: Array
    ) -> tuple[Float[Array, " length"], Shares]:
        """The fullness at each predator length, and how the content divides among the prey."""
        if any(group.species not in sea for group in _APPENDIX):
            raise ValueError("LogLinearStomach needs species named capelin, herring and cod.")
        groups = [(group.species, group.members(sea[group.species])) for group in _APPENDIX]
        numbers = jnp.stack([jnp.sum(sea[name].numbers * inside) for name, inside in groups])
        logs, spring = jnp.log(_LEAST_PERCENT + 100 * ratio(numbers, numbers.sum())), month < 6
        terms = jnp.stack(
            [1.0, *logs[:2], spring * logs[2], *logs[3:5], spring * logs[4], *logs[5:]]
        )
        fill, parts = (
            jnp.maximum(jnp.sum(a * terms[None], 1), 0) for a in (self.fill, self.composition)
        )

        def shares(name: str, amount: Array) -> Array:
            return sum(
                (
                    amount.sum() * part * inside / (jnp.sum(sea[own].biomass * inside) + GRAM)
                    for (own, inside), part in zip(groups, ratio(parts, parts.sum()), strict=False)
                    if own == name
                ),
                jnp.zeros_like(sea[name].biomass),
            )

        return jnp.where(lengths < _SMALL_COD, fill[0], fill[1]) / (100 * self.max_fill), shares


class Diet(Model):
    r"""What a predator eats, and how much (Hagen et al. 1995, Appendix A).

    A fish of $W$ grams has $S$ grams in its stomach, of which a prey makes up $S_i$. At $T$ °C it
    eats so many grams of that prey in an hour:

    $$
    C_i = \frac{\ln 2 \, S_i \, e^{0.13 T} \, W^{0.26}}{\alpha_i S^{0.52}}
    $$

    Attributes:
        prey: by the species' name, each with its $\alpha$. One that the ecosystem lacks is ignored.
        stomach: a `FunctionalResponse` or a `LogLinearStomach`, which gives $S$ and $S_i$.
    """

    prey: dict[str, Prey]
    stomach: Stomach

    def feed(
        self,
        own: Present,
        weight: Array,
        sea: Mapping[str, Present],
        month: Array,
        temperature: Array,
    ) -> tuple[Array, dict[str, Array]]:
        """The predator's fullness, and each prey group's monthly consumption over its biomass."""
        prey = {name: prey for name, prey in self.prey.items() if name in sea}
        fullness, shares = self.stomach.content(own.lengths, prey, sea, month)
        emptying = jnp.log(2) * jnp.exp(_WARMING * temperature)
        emptying *= power(1000 * weight, _WEIGHT_POWER + _CONTENT_POWER)
        grams = _HOURS * emptying * power(self.stomach.max_fill * fullness, _CONTENT_POWER)
        amount = own.numbers.sum(axis=0) * grams / 1000
        return jnp.minimum(fullness, 1), {
            name: shares(name, amount) / prey[name].evacuation for name in prey
        }


def share_eaten(pressure: Array) -> Array:
    """Never more than half in a month, so that predation alone exterminates nothing."""
    return -0.5 * expm1(-2 * pressure)
