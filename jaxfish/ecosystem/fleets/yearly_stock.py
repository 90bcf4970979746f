"""Stocks by age in yearly steps, as in Link and Tol (2006). Units are kg and individuals."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.assessment.recruitment import BevertonHolt
from jaxfish.core.model import Model, Scalar
from jaxfish.core.ranges import FACTOR, LOG_SD, RATE, TINY
from jaxfish.core.xla.fusion import once
from jaxfish.core.xla.reductions import sum_over
from jaxfish.ecosystem.quantities import MOST_AGES, Numbers, quantity, setting


class YearlyStock(Model):
    r"""A stock by age in yearly steps, from age 1, for a `FleetModel`.

    A spawning biomass $S$ that is left after fishing gives the recruits

    $$
    R = \frac{a S}{1 + S / b}
    $$

    Attributes:
        numbers: individuals at the start, `(ages,)`.
        weight: of one fish at the start, `(ages,)`.
        maturity: the share that is mature, `(ages,)`.
        survival: the share that survives a year's deaths other than by fishing and predation.
        recruit_rate: $a$, the recruits for each kg of a small spawning stock.
        half: $b$, the spawning biomass that gives half the most recruits.
        productivity: the logistic growth rate that the fishers first believe in.
        capacity: the carrying capacity that they believe in.
        price: of the catch that people do not eat.
        food_price: of the catch that they do eat.
        share_eaten: the share of the catch that is sold at `food_price`.
        weight_gain: in a year with usual food, `(ages,)`. With None, the weights are fixed.
        spawning_condition: a spawner's weight, as a share of its `weight`.
        recruitment_noise: the log SD of a factor on the recruits, whose mean is 1.
        plus_group: whether the last age keeps its survivors.
    """

    numbers: Numbers = quantity()
    weight: Numbers = quantity(unit="kg", low=TINY)
    maturity: Numbers = quantity(high=1)
    survival: Scalar = quantity(high=1)
    recruit_rate: Scalar = quantity(unit="1/kg")
    half: Scalar = quantity(unit="kg", low=TINY)
    productivity: Scalar = quantity(unit="1/year", within=RATE)
    capacity: Scalar = quantity(unit="kg", low=TINY)
    price: Scalar = quantity(unit="NOK/kg")
    food_price: Scalar = quantity(0.0, "NOK/kg")
    share_eaten: Scalar = quantity(0.0, high=1)
    weight_gain: Numbers = quantity(None, "kg")
    spawning_condition: Scalar = quantity(0.9, high=FACTOR.high)
    recruitment_noise: Scalar = quantity(0.0, within=LOG_SD)
    plus_group: bool = setting(True)

    @property
    def mean_price(self) -> Scalar:
        """The price of the whole catch, in NOK/kg."""
        return self.price + self.share_eaten * (self.food_price - self.price)

    def recruits(
        self, spawners: Array, productivity: Array, capacity: Array, normal: Array
    ) -> Array:
        """Next year's recruits. `productivity` and `capacity` are factors on $a$ and $b$."""
        half = self.half * capacity
        noise = once(jnp.exp(self.recruitment_noise * normal - self.recruitment_noise**2 / 2))
        return BevertonHolt(productivity * self.recruit_rate * half, half)(spawners) * noise


class YearlyPredation(Model):
    r"""One stock of a `FleetModel` eats another, and grows by it.

    At a prey biomass $B$, the predator's appetite is

    $$
    D = \frac{D_m B}{B + (D_m - 1) B_0}
    $$

    It then seeks to eat $k D$ times its own mass in a year, and gains $1 - e + e D$ times its
    `weight_gain`.

    Attributes:
        predator: the name of a stock.
        prey: the name of another.
        first_age: the youngest age of the prey that is eaten.
        rate: $k$.
        food_effect: $e$, the share of the predator's growth that depends on this prey.
        max_appetite: $D_m$, the appetite when the prey is abundant.
        standard_prey: $B_0$, the prey biomass at which the appetite is 1.
    """

    predator: str = setting("cod")
    prey: str = setting("capelin")
    first_age: int = setting(2, 1, MOST_AGES)
    rate: Scalar = quantity(1.235, "1/year")
    food_effect: Scalar = quantity(0.6, high=1)
    max_appetite: Scalar = quantity(1.5, low=1 + 1e-9)
    standard_prey: Scalar = quantity(4.467e9, "kg", TINY)

    def appetite(self, prey: Array) -> Array:
        """$D$, at a biomass of `prey` in kg."""
        return self.max_appetite * prey / (prey + (self.max_appetite - 1) * self.standard_prey)

    def spared(self, appetite: Array, predator: Array, prey_mass: Array) -> Array:
        """The share of each age of the prey that is not eaten."""
        edible = jnp.arange(1, len(prey_mass) + 1) >= self.first_age
        # The kilogram keeps this finite when the prey is gone.
        pressure = self.rate * appetite * predator / (sum_over(edible * prey_mass) + 1)
        return jnp.where(edible, jnp.exp(-pressure), 1)
