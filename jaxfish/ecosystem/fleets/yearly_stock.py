"""Stocks by age in yearly steps, as in Link and Tol (2006). Units are kg and individuals."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.assessment.recruitment import BevertonHolt
from jaxfish.core.model import Model, Scalar
from jaxfish.core.xla.fusion import once
from jaxfish.core.xla.reductions import sum_over
from jaxfish.ecosystem.quantities import MOST_AGES, TINY, Numbers, quantity, setting


class YearlyStock(Model):
    """A stock from age 1. Recruits are `recruit_rate` S / (1 + S / `half`) for spawning biomass S.

    `productivity` and `capacity` are the logistic curve that the fishers believe in. With a
    `weight_gain` at each age, weights depend on food; without, they are fixed.
    """

    numbers: Numbers = quantity()
    weight: Numbers = quantity(unit="kg", low=TINY)
    maturity: Numbers = quantity(high=1)
    survival: Scalar = quantity(high=1)
    recruit_rate: Scalar = quantity(unit="1/kg")
    half: Scalar = quantity(unit="kg", low=TINY)
    productivity: Scalar = quantity(unit="1/year")
    capacity: Scalar = quantity(unit="kg", low=TINY)
    price: Scalar = quantity(unit="NOK/kg")
    food_price: Scalar = quantity(0.0, "NOK/kg")
    share_eaten: Scalar = quantity(0.0, high=1)  # by people, who pay `food_price`
    weight_gain: Numbers = quantity(None, "kg")
    spawning_condition: Scalar = quantity(0.9)
    recruitment_noise: Scalar = quantity(0.0)  # a log SD
    plus_group: bool = setting(True)

    @property
    def mean_price(self) -> Scalar:
        return self.price + self.share_eaten * (self.food_price - self.price)

    def recruits(
        self, spawners: Array, productivity: Array, capacity: Array, normal: Array
    ) -> Array:
        """`productivity` and `capacity` are factors on the reference state's."""
        half = self.half * capacity
        noise = once(jnp.exp(self.recruitment_noise * normal - self.recruitment_noise**2 / 2))
        return BevertonHolt(productivity * self.recruit_rate * half, half)(spawners) * noise


class YearlyPredation(Model):
    """A predator eats `rate` D times its own mass of prey aged `first_age` and up, where

        D = max_appetite prey / (prey + (max_appetite - 1) standard_prey)

    and gains `weight_gain` (1 - food_effect + food_effect D).
    """

    predator: str = setting("cod")
    prey: str = setting("capelin")
    first_age: int = setting(2, 1, MOST_AGES)
    rate: Scalar = quantity(1.235, "1/year")
    food_effect: Scalar = quantity(0.6, high=1)
    max_appetite: Scalar = quantity(1.5, low=1 + 1e-9)
    standard_prey: Scalar = quantity(4.467e9, "kg", TINY)

    def appetite(self, prey: Array) -> Array:
        return self.max_appetite * prey / (prey + (self.max_appetite - 1) * self.standard_prey)

    def spared(self, appetite: Array, predator: Array, prey_mass: Array) -> Array:
        """The share of each age of the prey that is not eaten."""
        edible = jnp.arange(1, len(prey_mass) + 1) >= self.first_age
        # The kilogram keeps this finite when the prey is gone.
        pressure = self.rate * appetite * predator / (sum_over(edible * prey_mass) + 1)
        return jnp.where(edible, jnp.exp(-pressure), 1)
