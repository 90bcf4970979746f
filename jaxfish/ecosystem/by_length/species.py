"""Species and ecosystems as data. Numbers are millions, weights kg, biomass thousand tonnes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.errors import known
from jaxfish.core.model import Model, Scalar
from jaxfish.ecosystem.by_length.climate import Climate
from jaxfish.ecosystem.by_length.fishing import Fishery
from jaxfish.ecosystem.by_length.growth import Growth
from jaxfish.ecosystem.by_length.predation import Diet, Present
from jaxfish.ecosystem.by_length.recruitment import Recruitment
from jaxfish.ecosystem.by_length.spawning import Spawning
from jaxfish.ecosystem.quantities import MOST_AGES, TINY, UNLIMITED, Numbers, quantity, setting


class Species(Model):
    """Fish by maturity, age and length. `lengths` are midpoints, and `last_age` is a plus group.

    Attributes:
        juvenile_length: fish below it suffer `juvenile_mortality` besides `natural_mortality`.
        leaving_length: fish above it have left the area, and are neither prey nor rivals.
        constant_presence: if given, other species always meet this biomass of recruit-sized fish.
        census_month: when the biomass that results report is counted.
        initial_biomass, initial_f: the stock starts with this biomass on 1 January, and the ages
            and lengths of an equilibrium under this fishing mortality.
    """

    growth: Growth
    spawning: Spawning
    recruitment: Recruitment
    fishery: Fishery
    first_age: int = setting(low=1)
    last_age: int = setting(low=3, high=MOST_AGES)
    lengths: Numbers = quantity(unit="cm", low=TINY)
    natural_mortality: Scalar = quantity(unit="1/year", low=TINY, high=20)
    initial_biomass: Scalar = quantity(unit="thousand tonnes")
    initial_f: Scalar = quantity(0.0, "1/year", high=10)
    diet: Diet | None = None
    juvenile_mortality: Scalar = quantity(0.0, "1/year", high=20)
    juvenile_length: Scalar = quantity(0.0, "cm")
    leaving_length: Scalar = quantity(UNLIMITED, "cm")
    constant_presence: Numbers = quantity(None, "thousand tonnes")
    census_month: int = setting(1, 1, 12)

    @property
    def ages(self) -> range:
        return range(self.first_age, self.last_age + 1)

    def weight(self, month: Array) -> Float[Array, "2 length"]:
        return self.spawning.condition(month) * self.growth.weight(self.lengths)[None, :]

    def mortality(self) -> Float[Array, " length"]:
        """The yearly rate of deaths from causes that are not modelled."""
        return self.natural_mortality + self.juvenile_mortality * jax.nn.sigmoid(
            self.juvenile_length - self.lengths
        )

    def in_area(self) -> Float[Array, "1 length"]:
        return jax.nn.sigmoid(self.leaving_length - self.lengths)[None, :]

    def present(self, numbers: Float[Array, "2 length"], weight: Array) -> Present:
        numbers = numbers * self.in_area()
        if self.constant_presence is not None:
            young = self.recruitment.by_length(self.lengths)
            young *= self.constant_presence / jnp.sum(young * weight[0])
            numbers = jnp.stack([young, jnp.zeros_like(young)])
        return Present(self.lengths, numbers, numbers * weight)


class Ecosystem(Model):
    """Any species by name. Links to a species that is absent have no effect."""

    species: dict[str, Species]
    climate: Climate

    def without(self, *names: str) -> "Ecosystem":
        return self.replace(species={k: v for k, v in self.species.items() if k not in names})


def require_consistent(world: Ecosystem) -> None:
    if not world.species:
        raise ValueError("The ecosystem has no species.")
    for name, species in world.species.items():
        lengths, shares = known(species.lengths), known(species.fishery.share)
        if lengths is not None and (
            lengths.ndim != 1 or len(lengths) < 2 or (np.diff(lengths) <= 0).any()
        ):
            raise ValueError(f"{name}.lengths must list 2 or more increasing lengths.")
        if eqx.is_array_like(species.diet):
            raise ValueError(f"{name}.diet must be a Diet, which only Python can give, or None.")
        if species.last_age < species.first_age + 2:
            raise ValueError(f"{name}.last_age must be at least 2 above its first_age.")
        if shares is not None and abs(shares.sum() - 1) > 1e-3:
            raise ValueError(f"{name}.fishery.share must sum to 1, not {shares.sum():g}.")
