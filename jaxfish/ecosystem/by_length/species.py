"""A species by length, as data. Numbers are millions, weights kg, biomass thousand tonnes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.errors import known
from jaxfish.core.model import Model, Scalar
from jaxfish.core.ranges import RATE, TINY, UNLIMITED
from jaxfish.ecosystem.by_length.fishing import Fishery
from jaxfish.ecosystem.by_length.growth import Growth
from jaxfish.ecosystem.by_length.predation import Diet, Present
from jaxfish.ecosystem.by_length.recruitment import Recruitment
from jaxfish.ecosystem.by_length.spawning import Spawning
from jaxfish.ecosystem.quantities import MOST_AGES, Numbers, optional, quantity, setting

_LEAST_SDS = 3  # in the recruits' length, so that the shortest group has a length
_ROUNDING = 1e-3  # by which the fleets' shares, as typed, may miss a sum of 1


class Species(Model):
    """Fish by maturity, age and length, in monthly steps.

    Attributes:
        growth: in length, and the weight at each length.
        spawning: when the fish mature and spawn.
        recruitment: how many enter, when, and how long they are.
        fishery: the fleets that share the quota.
        first_age: of the recruits.
        last_age: a plus group.
        lengths: the midpoints of fixed groups, `(lengths,)`, between which growth moves the fish.
            None if there are `length_groups`.
        natural_mortality: from causes that are not modelled.
        initial_biomass: on the first 1 January.
        initial_f: the stock starts with the ages and lengths of an equilibrium under this F.
        diet: what it eats, if it is a predator.
        juvenile_mortality: adds to the natural mortality of small fish.
        juvenile_length: below which they are small.
        leaving_length: fish above it have left the area, and are neither prey nor rivals.
        constant_presence: if given, other species always meet this biomass of recruit-sized fish.
        census_month: when the biomass that results report is counted (1 to 12).
        length_groups: without `lengths`, the groups in a year class, which each grow exactly.
        initial_numbers: if given, the stock starts with these, `(ages,)`, whatever its biomass.
    """

    growth: Growth
    spawning: Spawning
    recruitment: Recruitment
    fishery: Fishery
    first_age: int = setting(low=1)
    last_age: int = setting(low=3, high=MOST_AGES)
    lengths: Numbers = quantity(unit="cm", low=TINY)
    natural_mortality: Scalar = quantity(unit="1/year", within=RATE.above_zero())
    initial_biomass: Scalar = quantity(unit="thousand tonnes")
    initial_f: Scalar = quantity(0.0, "1/year", within=RATE)
    diet: Diet | None = None
    juvenile_mortality: Scalar = quantity(0.0, "1/year", within=RATE)
    juvenile_length: Scalar = quantity(0.0, "cm")
    leaving_length: Scalar = quantity(UNLIMITED, "cm")
    constant_presence: Numbers = optional("thousand tonnes")
    census_month: int = setting(1, 1, 12)
    length_groups: int = setting(0, high=25)
    initial_numbers: Numbers = optional("million")

    @property
    def ages(self) -> range:
        """All the ages, from that of the recruits to the plus group."""
        return range(self.first_age, self.last_age + 1)

    def weight(self, month: Array) -> Float[Array, "2 length"]:
        """Kg at each length, for the immature and the mature. January is month 0."""
        return self.spawning.condition(month) * self.growth.weight(self.lengths)[None, :]

    def mortality(self) -> Float[Array, " length"]:
        """The yearly rate of deaths from causes that are not modelled."""
        juvenile = jax.nn.sigmoid(self.juvenile_length - self.lengths)
        return self.natural_mortality + self.juvenile_mortality * juvenile

    def in_area(self) -> Float[Array, "1 length"]:
        """The share of the fish at each length that has not left the area."""
        return jax.nn.sigmoid(self.leaving_length - self.lengths)[None, :]

    def present(self, numbers: Float[Array, "2 length"], weight: Array) -> Present:
        """The fish that other species meet, from the numbers and weights of all."""
        numbers = numbers * self.in_area()
        if self.constant_presence is not None:
            young = self.recruitment.by_length(self.lengths)
            young = jnp.stack([young / jnp.sum(young * weight[0]), jnp.zeros_like(young)])
            constant = jnp.nan_to_num(self.constant_presence) * young
            numbers = jnp.where(jnp.isnan(self.constant_presence), numbers, constant)
        return Present(self.lengths, numbers, numbers * weight)


def require_consistent(name: str, species: Species) -> None:
    _require_lengths(name, species)
    if eqx.is_array_like(species.diet):
        raise ValueError(f"{name}.diet must be a Diet, which only Python can give, or None.")
    if species.last_age < species.first_age + 2:
        raise ValueError(f"{name}.last_age must be at least 2 above its first_age.")
    fishery, ages = species.fishery, species.ages
    if (shares := known(fishery.share)) is not None and abs(shares.sum() - 1) > _ROUNDING:
        raise ValueError(f"{name}.fishery.share must sum to 1, not {shares.sum():g}.")
    low, high = fishery.mean_f_ages
    if fishery.f is not None and not ages[0] <= low <= high <= ages[-1]:
        raise ValueError(
            f"{name}.fishery.mean_f_ages must lie in {ages[0]}-{ages[-1]}, not {low}-{high}."
        )
    if species.initial_numbers is not None and species.initial_numbers.shape != (len(ages),):
        raise ValueError(f"{name}.initial_numbers needs one for each of its {len(ages)} ages.")


def _require_lengths(name: str, species: Species) -> None:
    if (species.lengths is None) != (species.length_groups > 0):
        raise ValueError(f"{name} needs either fixed lengths or length_groups, and not both.")
    if species.lengths is None:
        mean, sd = known(species.recruitment.length), known(species.recruitment.length_sd)
        if mean is not None and sd is not None and mean < _LEAST_SDS * sd:
            raise ValueError(f"{name}.recruitment.length must be {_LEAST_SDS} length_sd or more.")
    elif (lengths := known(species.lengths)) is not None and (
        lengths.ndim != 1 or len(lengths) < 2 or (np.diff(lengths) <= 0).any()
    ):
        raise ValueError(f"{name}.lengths must list 2 or more increasing lengths.")
